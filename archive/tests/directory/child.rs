//! Running the same test again in another process, which has limits or mounts of its own.

use std::path::{Path, PathBuf};
use std::process::Command;
use std::{env, thread};

const FOLDER: &str = "PANDORA_TEST_FOLDER";

/// The folder that this process was given, if it is such a child.
pub fn folder() -> Option<PathBuf> {
    env::var_os(FOLDER).map(PathBuf::from)
}

/// Runs a shell `script`, in which `$0` is the `folder` and `"$@"` runs the test.
pub fn run(folder: &Path, script: &str) {
    succeed(Command::new("sh"), folder, script);
}

/// The same as the root of a namespace, where it can mount.
pub fn run_with_mounts(folder: &Path, script: &str) {
    let mut unshare = Command::new("unshare");
    unshare.args(["--map-root-user", "--mount", "sh"]);
    succeed(unshare, folder, script);
}

fn succeed(mut shell: Command, folder: &Path, script: &str) {
    shell.args(["-ec", script]).arg(folder).arg(env::current_exe().unwrap());
    shell.args(["--exact", "--include-ignored", thread::current().name().unwrap()]);
    let output = shell.env(FOLDER, folder).output().unwrap();
    let said = String::from_utf8_lossy(&output.stdout) + String::from_utf8_lossy(&output.stderr);
    assert!(output.status.success() && said.contains("1 passed"), "{}: {said}", output.status);
}

/// Has the shell do something to the child's own mounts.
pub fn shell(folder: &Path, script: &str) {
    assert!(Command::new("sh").args(["-ec", script]).arg(folder).status().unwrap().success());
}
