//! A script's `struct`: any format and data. What is unpacked ends within the data.
#![no_main]

mod script_parsers;

const SCRIPT: &str = "
    pcall(struct.size, ARGV[1])
    pcall(struct.pack, ARGV[1], #ARGV[2], ARGV[2], -1.5, 2 ^ 70)
    local results = {pcall(struct.unpack, ARGV[1], ARGV[2])}
    return not results[1] or results[#results] <= #ARGV[2] + 1";

libfuzzer_sys::fuzz_target!(|data: &[u8]| script_parsers::check(SCRIPT, data));
