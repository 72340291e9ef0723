//! The `ext4img` command.

mod cli;

fn main() -> std::process::ExitCode {
    cli::run()
}
