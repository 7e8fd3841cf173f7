fn main() -> std::process::ExitCode {
    greygate::cli::main()
}
