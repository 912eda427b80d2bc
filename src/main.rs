fn main() -> std::process::ExitCode {
    miri::run_cli()
}
