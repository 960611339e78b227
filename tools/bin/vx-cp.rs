fn main() -> std::process::ExitCode {
    vx_tools::cli::cp::main()
}
