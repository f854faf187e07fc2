//! The `pandora` command.

fn main() {}
