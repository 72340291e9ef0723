//! The `ext4img` command.

#[global_allocator]
static ALLOCATOR: ext4img::ReportingAllocator = ext4img::ReportingAllocator;

fn main() -> std::process::ExitCode {
    ext4img::run_command()
}
