//! The `ext4img` command.

fn main() -> std::process::ExitCode {
    ext4img::run_command()
}
