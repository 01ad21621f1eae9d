//! Tests of `audit`, on a whole engine.

mod evidence;
