//! Lua's patterns: any pattern on any text. Replacing each match by itself changes nothing.
#![no_main]

mod script_parsers;

const SCRIPT: &str = "
    pcall(string.find, ARGV[2], ARGV[1], -3)
    pcall(string.match, ARGV[2], ARGV[1])
    pcall(string.gsub, ARGV[2], ARGV[1], ARGV[2])
    pcall(function() for _ in ARGV[2]:gmatch(ARGV[1]) do end end)
    local is_valid, same = pcall(string.gsub, ARGV[2], ARGV[1], '%0')
    return not is_valid or same == ARGV[2]";

libfuzzer_sys::fuzz_target!(|data: &[u8]| script_parsers::check(SCRIPT, data));
