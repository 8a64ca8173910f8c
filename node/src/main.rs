//! The `ringcache-node` program.

fn main() -> std::process::ExitCode {
    ringcache_node::main()
}
