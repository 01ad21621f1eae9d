//! Who reads where a request stands. The same facts are worded once for each, so nobody has to reword a message.

use crate::model::time::{Millis, date, long_date, rfc3339, utc};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Audience {
    /// The API, a resource's status and the CLI. Its readers have fields to set and links to follow.
    Api,
    /// Staff, who have buttons instead.
    Console,
}

impl Audience {
    pub fn day(self, time: Millis) -> String {
        match self {
            Self::Api => date(time),
            Self::Console => long_date(time),
        }
    }

    pub fn moment(self, time: Millis) -> String {
        match self {
            Self::Api => rfc3339(time),
            Self::Console => utc(time).strftime("%-d %b %Y, %H:%M UTC").to_string(),
        }
    }
}
