//! A script's `cmsgpack`: what it unpacks, it can pack and unpack again.
#![no_main]

mod script_parsers;

const SCRIPT: &str = "
    pcall(cmsgpack.unpack_limit, ARGV[2], 2, #ARGV[1])
    local is_packed, value = pcall(cmsgpack.unpack, ARGV[1] .. ARGV[2])
    if not is_packed then return true end
    local packed = cmsgpack.pack(value)
    return type(value) == 'table' or type((cmsgpack.unpack(packed))) == type(value)";

libfuzzer_sys::fuzz_target!(|data: &[u8]| script_parsers::check(SCRIPT, data));
