//! The `pandora` command.

fn main() -> std::process::ExitCode {
    pandora_cli::main()
}
