//! Tells from a script's text whether it can use a key that it has not declared.
//!
//! The later commands of a pipeline may start before a script has run only if its keys are known. So a
//! script counts as using its declared keys alone if each of its calls is plainly on one of `KEYS`:
//!
//! ```lua
//! redis.call('incr', KEYS[1])
//! local key = KEYS[1]; redis.pcall('get', key)
//! for _, key in ipairs(KEYS) do redis.call('del', key) end
//! ```
//!
//! Any other script may use any key. It runs just as well, but alone in its pipeline.

use crate::doors::redis::several::OnKeys;
use crate::doors::redis::table::{self, Kind};
use ahash::AHashSet;

#[derive(Clone, Copy, Debug, PartialEq)]
enum Token<'a> {
    /// A name, a keyword or a number.
    Word(&'a [u8]),
    /// The text between a string's quotes.
    Text(&'a [u8]),
    /// `==`, `~=`, `<=` or `>=`.
    Comparison,
    Sign(u8),
}
use Token::{Comparison, Sign, Text, Word};

/// The most tokens that one expression is followed for, so that no text takes long.
const LONGEST_EXPRESSION: usize = 256;

/// Whether every call in `code` is on a key from `KEYS`, or on none.
pub fn uses_only_declared_keys(code: &[u8]) -> bool {
    let tokens = tokens(code);
    let other_names = names_of_other_values(&tokens);
    let is_plain = |at: usize| match &tokens[at..] {
        [Word(b"redis"), Sign(b'.'), Word(b"call" | b"pcall"), rest @ ..] => {
            is_on_a_declared_key(rest, &other_names)
        }
        [Word(b"redis"), Sign(b'.'), ..] => true,
        // Through these, a script could call a command or change `KEYS` out of sight.
        [Word(b"redis" | b"_G"), ..] => false,
        [Word(b"KEYS"), Sign(b'['), ..] => true,
        [Word(b"KEYS"), ..] => {
            matches!(
                tokens[..at],
                [.., Sign(b'#')] | [.., Word(b"ipairs" | b"pairs" | b"unpack"), Sign(b'(')]
            )
        }
        _ => true,
    };
    !other_names.contains(&b"KEYS"[..]) && (0..tokens.len()).all(is_plain)
}

/// `call` is what follows `redis.call`.
fn is_on_a_declared_key(call: &[Token], other_names: &AHashSet<&[u8]>) -> bool {
    let [Sign(b'('), Text(name), arguments @ ..] = call else { return false };
    let after_key = match arguments {
        [Sign(b','), Word(b"unpack"), Sign(b'('), Word(b"KEYS"), Sign(b')'), rest @ ..] => {
            Some(rest)
        }
        [Sign(b','), key @ ..] => after_element_of_keys(key).or(match key {
            [Word(name), rest @ ..] if name[0].is_ascii_alphabetic() || name[0] == b'_' => {
                Some(rest).filter(|_| !other_names.contains(name))
            }
            _ => None,
        }),
        _ => None,
    };
    match (table::find(name).map(|command| command.kind), after_key) {
        (Some(Kind::Plain(_)), _) => matches!(arguments, [Sign(b',' | b')'), ..]),
        (Some(Kind::Reads(keys) | Kind::Writes(keys)), Some([Sign(next), ..])) => {
            *next == b')' || *next == b',' && matches!(keys, OnKeys::One(_))
        }
        _ => false,
    }
}

/// What follows `KEYS[...]`, if `tokens` begin with that.
fn after_element_of_keys<'a, 'b>(tokens: &'a [Token<'b>]) -> Option<&'a [Token<'b>]> {
    let [Word(b"KEYS"), Sign(b'['), index @ ..] = tokens else { return None };
    after_expression(index).strip_prefix(&[Sign(b']')])
}

/// Skips to the next comma or closing bracket that is in no bracket of its own.
fn after_expression<'a, 'b>(tokens: &'a [Token<'b>]) -> &'a [Token<'b>] {
    let mut depth = 0;
    for (at, token) in tokens.iter().enumerate().take(LONGEST_EXPRESSION) {
        match token {
            Sign(b',' | b')' | b']' | b'}') if depth == 0 => return &tokens[at..],
            Sign(b'=') | Word(b"function" | b"return" | b"local") if depth == 0 => break,
            Sign(b'(' | b'[' | b'{') => depth += 1,
            Sign(b')' | b']' | b'}') => depth -= 1,
            _ => {}
        }
    }
    &[]
}

/// The names that are given some value other than an element of `KEYS`, anywhere in the script.
fn names_of_other_values<'a>(tokens: &[Token<'a>]) -> AHashSet<&'a [u8]> {
    let mut names = AHashSet::new();
    for at in 0..tokens.len() {
        match &tokens[at..] {
            [Sign(b'='), values @ ..] => {
                let mut values = values;
                for name in names_before(&tokens[..at]) {
                    let rest = after_element_of_keys(values);
                    // No operator follows, and no call.
                    if !matches!(rest, Some([] | [Sign(b',' | b';'), ..] | [Word(_), ..]))
                        || matches!(rest, Some([Word(b"or" | b"and"), ..]))
                    {
                        names.insert(name);
                    }
                    values = after_expression(values).strip_prefix(&[Sign(b',')]).unwrap_or(&[]);
                }
            }
            [
                Word(b"in"),
                Word(b"ipairs" | b"pairs"),
                Sign(b'('),
                Word(b"KEYS"),
                Sign(b')'),
                ..,
            ] => {
                names.extend(names_before(&tokens[..at]).first());
            }
            [Word(b"in"), ..] => names.extend(names_before(&tokens[..at])),
            [Word(b"function"), head @ ..] => {
                let head = head.iter().take(LONGEST_EXPRESSION).take_while(|&&it| it != Sign(b')'));
                names.extend(
                    head.filter_map(|it| if let Word(name) = it { Some(*name) } else { None }),
                );
            }
            // An assignment to an element of `KEYS`.
            element if matches!(after_element_of_keys(element), Some([Sign(b'='), ..])) => {
                names.insert(b"KEYS");
            }
            _ => {}
        }
    }
    names
}

/// The list of names, such as `a, b`, with which `tokens` end.
fn names_before<'a>(mut tokens: &[Token<'a>]) -> Vec<&'a [u8]> {
    let mut names = Vec::new();
    while let [earlier @ .., Word(name)] = tokens {
        names.push(*name);
        tokens = earlier.strip_suffix(&[Sign(b',')]).unwrap_or(&[]);
    }
    names.reverse();
    names
}

/// Cuts Lua code into tokens, and leaves its comments out. Bad code does not compile, whatever this makes of it.
fn tokens(mut code: &[u8]) -> Vec<Token<'_>> {
    let (mut tokens, is_of_a_word) =
        (Vec::new(), |byte: &u8| byte.is_ascii_alphanumeric() || *byte == b'_');
    while let Some(&first) = code.first() {
        let (token, length) = match code {
            [b'-', b'-', rest @ ..] => {
                let line = || rest.iter().take_while(|byte| !b"\r\n".contains(byte)).count();
                (None, 2 + long_string_length(rest).unwrap_or_else(line))
            }
            [b'\'' | b'"', rest @ ..] => {
                let length = quoted_length(rest, first);
                (Some(Text(&rest[..length])), length + 2)
            }
            [b'=' | b'~' | b'<' | b'>', b'=', ..] => (Some(Comparison), 2),
            _ if first.is_ascii_whitespace() => (None, 1),
            _ if is_of_a_word(&first) => {
                let length = code.iter().take_while(|byte| is_of_a_word(byte)).count();
                (Some(Word(&code[..length])), length)
            }
            _ => long_string_length(code)
                .map_or((Some(Sign(first)), 1), |length| (Some(Text(b"")), length)),
        };
        tokens.extend(token);
        code = code.get(length..).unwrap_or_default();
    }
    tokens
}

/// The number of bytes before the closing `quote`.
fn quoted_length(text: &[u8], quote: u8) -> usize {
    let mut at = 0;
    while let Some(&byte) = text.get(at).filter(|&&byte| byte != quote) {
        at += if byte == b'\\' { 2 } else { 1 };
    }
    at.min(text.len())
}

/// The length of the `[[...]]` or `[=[...]=]` that `code` begins with.
fn long_string_length(code: &[u8]) -> Option<usize> {
    let equal_signs = |bytes: &[u8]| bytes.iter().take_while(|&&byte| byte == b'=').count();
    let level = equal_signs(code.strip_prefix(b"[")?);
    code.get(level + 1).filter(|&&byte| byte == b'[')?;
    let closes = |&at: &usize| {
        code[at] == b']'
            && equal_signs(&code[at + 1..]) == level
            && code.get(at + 1 + level) == Some(&b']')
    };
    Some((level + 2..code.len()).find(closes).map_or(code.len(), |at| at + level + 2))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn calls_that_are_plainly_on_declared_keys_are_recognised() {
        for code in [
            "return 1",
            "return redis.call('TIME')[1] .. redis.sha1hex('x')",
            "if redis.call('get', KEYS[1]) == ARGV[1] then return redis.pcall(\"del\",KEYS[1]) end",
            "local key = KEYS[1]\nlocal n = redis.call('incrby', key, ARGV[1]) return key == n",
            "local limit, key = tonumber(ARGV[1], 10), KEYS[#KEYS]; redis.call('set', key, limit)",
            "for _, key in ipairs(KEYS) do redis.call('del', key) end",
            "return redis.call('mget', unpack(KEYS))",
            "-- redis.call('get', 'a')\n--[=[ ]] _G ]=] return 'redis', \"\\\" _G\", [[ redis ]]",
        ] {
            assert!(uses_only_declared_keys(code.as_bytes()), "{code}");
        }
    }

    #[test]
    fn any_other_call_may_use_any_key() {
        for code in [
            "redis.call('get', 'a')",
            "redis.call('get', 7)",
            "redis.call('get', ARGV[1])",
            "redis.call('get', KEYS[1] .. ':a')",
            "redis.call('del', KEYS[1], 'a')",
            "redis.call('rename', KEYS[1], 'a')",
            "redis.call('keys', KEYS[1])",
            "redis.call('ti' .. ARGV[1], 'a')",
            "redis.call(unpack(ARGV))",
            "local call = redis.call",
            "local r = redis",
            "_G.redis.call('get', KEYS[1])",
            "local key = KEYS[1] .. 'a' redis.call('get', key)",
            "local key = KEYS[2] or 'a' redis.call('get', key)",
            "local key = KEYS[1] key = key .. 'a' redis.call('get', key)",
            "local a, key = KEYS[1], 'a' redis.call('get', key)",
            "local a, key = f() return 1, KEYS[1], redis.call('get', key)",
            "for _, key in ipairs(ARGV) do redis.call('del', key) end",
            "for key in ipairs(KEYS) do redis.call('del', key) end",
            "local function get(key) return redis.call('get', key) end",
            "KEYS[1] = 'a' redis.call('get', KEYS[1])",
            "local KEYS = ARGV redis.call('get', KEYS[1])",
            "table.insert(KEYS, 1, 'a') redis.call('get', KEYS[1])",
        ] {
            assert!(!uses_only_declared_keys(code.as_bytes()), "{code}");
        }
    }

    #[test]
    fn no_text_makes_it_panic() {
        let parts = [
            "redis", ".", "call", "(", ")", "'", "\\", "[", "]", "=", "--", "KEYS", ",", " in ",
            "k",
        ];
        let mut random = fastrand::Rng::with_seed(1);
        let plain = (0..20_000).filter(|_| {
            let code = String::from_iter((0..12).map(|_| parts[random.usize(..parts.len())]));
            uses_only_declared_keys(code.as_bytes())
        });
        assert!((1..20_000).contains(&plain.count()));
    }
}
