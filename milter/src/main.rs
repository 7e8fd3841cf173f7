/// A milter session is mostly small allocations, which this makes a sixth cheaper.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> std::process::ExitCode {
    greygate::cli::main()
}
