//! The `drpctl` command.

fn main() -> std::process::ExitCode {
    drpctl::run()
}
