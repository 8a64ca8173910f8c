//! A script's `cjson`: what it decodes and can encode, it decodes again.
#![no_main]

mod script_parsers;

const SCRIPT: &str = "
    local is_json, value = pcall(cjson.decode, ARGV[1] .. ARGV[2])
    local is_encoded, text = pcall(cjson.encode, is_json and value)
    return not is_encoded or type(cjson.decode(text)) == type(is_json and value)";

libfuzzer_sys::fuzz_target!(|data: &[u8]| script_parsers::check(SCRIPT, data));
