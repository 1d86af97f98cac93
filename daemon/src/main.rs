//! The `drpd` executable.

fn main() -> std::process::ExitCode {
    drpd::main()
}
