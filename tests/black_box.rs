//! Runs the tests beside this file against the built binary. `scripts/test` installs the programs that they drive.

use std::process::Command;

#[test]
fn the_built_binary_passes_with_the_real_programs_around_it() {
    let mut pytest = Command::new("pytest");
    // They mostly wait for other processes. The tests of one file share a cluster, so they stay with one worker.
    pytest.args(["--numprocesses", "4", "--dist", "loadfile"]);
    let status = pytest.env("EFFACE_BINARY", env!("CARGO_BIN_EXE_efface")).status();
    assert!(status.expect("pytest is not on PATH: run scripts/test").success());
}
