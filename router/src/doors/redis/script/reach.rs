//! Tells from a script's text whether the script can use a key that it has not declared.
//!
//! The later commands of a pipeline may start before a script has run only if the script's keys are
//! known. A script counts as using only its declared keys if each of its calls is plainly on an
//! element of `KEYS`, as in these lines:
//!
//! ```lua
//! redis.call('incr', KEYS[1])
//! local key = KEYS[1]; redis.pcall('get', key)
//! for _, key in ipairs(KEYS) do redis.call('del', key) end
//! ```
//!
//! The check looks at tokens, and does not parse Lua. Any script that it does not understand is
//! assumed to use any key. Such a script runs just as well, but does not overlap with the other
//! requests of its pipeline.

use crate::doors::redis::several::OnKeys;
use crate::doors::redis::table::{self, Kind};
use ahash::AHashSet;

#[derive(Clone, Copy, Debug, PartialEq)]
enum Token<'a> {
    /// A name, a keyword or a number.
    Word(&'a [u8]),
    /// The text between a string's quotes. The text of a long string, `[[...]]`, is left empty.
    Text(&'a [u8]),
    /// `==`, `~=`, `<=` or `>=`, which must not be mistaken for an assignment.
    Comparison,
    /// Any other character, such as a bracket or an operator.
    Symbol(u8),
}
use Token::{Comparison, Symbol, Text, Word};

/// An expression or a list of parameters is followed for at most this many tokens, so that no
/// script makes the check slow. A longer expression does not count as an element of `KEYS`.
const MAX_EXPRESSION_TOKENS: usize = 256;

/// Whether every `redis.call` and `redis.pcall` in `code` is on a key from `KEYS`, or on no key.
pub fn uses_only_declared_keys(code: &[u8]) -> bool {
    let tokens = tokenize(code);
    let non_key_names = non_key_names_in(&tokens);
    let is_harmless = |index: usize| match &tokens[index..] {
        [Word(b"redis"), Symbol(b'.'), Word(b"call" | b"pcall"), rest @ ..] => {
            is_on_a_declared_key(rest, &non_key_names)
        }
        [Word(b"redis"), Symbol(b'.'), ..] => true,
        // With `redis` or `_G` as a value, a script could call a command or change `KEYS` in a way
        // that this check does not see.
        [Word(b"redis" | b"_G"), ..] => false,
        [Word(b"KEYS"), Symbol(b'['), ..] => true,
        // `KEYS` as a whole may only be counted, iterated or unpacked. Any other use could change
        // it.
        [Word(b"KEYS"), ..] => {
            matches!(
                tokens[..index],
                [.., Symbol(b'#')] | [.., Word(b"ipairs" | b"pairs" | b"unpack"), Symbol(b'(')]
            )
        }
        _ => true,
    };
    !non_key_names.contains(&b"KEYS"[..]) && (0..tokens.len()).all(is_harmless)
}

/// Whether one call uses only declared keys. `call` is the tokens after `redis.call`.
/// `non_key_names` are the variables that may have a value from outside `KEYS`.
fn is_on_a_declared_key(call: &[Token], non_key_names: &AHashSet<&[u8]>) -> bool {
    let [Symbol(b'('), Text(name), arguments @ ..] = call else { return false };
    let after_key = match arguments {
        [Symbol(b','), Word(b"unpack"), Symbol(b'('), Word(b"KEYS"), Symbol(b')'), rest @ ..] => {
            Some(rest)
        }
        [Symbol(b','), key @ ..] => after_element_of_keys(key).or(match key {
            [Word(name), rest @ ..] if name[0].is_ascii_alphabetic() || name[0] == b'_' => {
                Some(rest).filter(|_| !non_key_names.contains(name))
            }
            _ => None,
        }),
        _ => None,
    };
    match (table::find(name).map(|command| command.kind), after_key) {
        (Some(Kind::Stateless(_)), _) => matches!(arguments, [Symbol(b',' | b')'), ..]),
        (Some(Kind::Reads(keys) | Kind::Writes(keys)), Some([Symbol(next), ..])) => {
            // Further arguments are allowed only if the command has a single key. Otherwise they
            // could be keys too.
            *next == b')' || *next == b',' && matches!(keys, OnKeys::One(_))
        }
        _ => false,
    }
}

/// Returns the tokens after `KEYS[...]`, or `None` if `tokens` do not begin with such an element.
fn after_element_of_keys<'a, 'b>(tokens: &'a [Token<'b>]) -> Option<&'a [Token<'b>]> {
    let [Word(b"KEYS"), Symbol(b'['), subscript @ ..] = tokens else { return None };
    after_expression(subscript).strip_prefix(&[Symbol(b']')])
}

/// Skips the expression that `tokens` begin with, and returns the tokens from the comma or closing
/// bracket that ends it. Returns no tokens if another statement begins first, or if the expression
/// is too long.
fn after_expression<'a, 'b>(tokens: &'a [Token<'b>]) -> &'a [Token<'b>] {
    let mut depth = 0;
    for (index, token) in tokens.iter().enumerate().take(MAX_EXPRESSION_TOKENS) {
        match token {
            Symbol(b',' | b')' | b']' | b'}') if depth == 0 => return &tokens[index..],
            Symbol(b'=') | Word(b"function" | b"return" | b"local") if depth == 0 => break,
            Symbol(b'(' | b'[' | b'{') => depth += 1,
            Symbol(b')' | b']' | b'}') => depth -= 1,
            _ => {}
        }
    }
    &[]
}

/// Returns the names that are given a value other than an element of `KEYS` anywhere in the script:
/// by an assignment, by a loop, or as a function's parameter. Scopes are ignored. The result
/// includes `KEYS` itself if the script assigns to `KEYS` or to one of its elements.
fn non_key_names_in<'a>(tokens: &[Token<'a>]) -> AHashSet<&'a [u8]> {
    let mut names = AHashSet::new();
    for index in 0..tokens.len() {
        match &tokens[index..] {
            // In `key, list[1] = a, b` this check cannot tell which value goes where.
            [Symbol(b'='), ..] if ends_with_several_targets_and_a_field(&tokens[..index]) => {
                names.insert(&b"KEYS"[..]);
            }
            [Symbol(b'='), values @ ..] => {
                let mut values = values;
                for name in names_before(&tokens[..index]) {
                    if !begins_with_a_bare_key(values) {
                        names.insert(name);
                    }
                    values = after_expression(values).strip_prefix(&[Symbol(b',')]).unwrap_or(&[]);
                }
            }
            [
                Word(b"in"),
                Word(b"ipairs" | b"pairs"),
                Symbol(b'('),
                Word(b"KEYS"),
                Symbol(b')'),
                ..,
            ] => {
                // In a loop over `KEYS`, the first variable is the index, and only the second is a
                // key.
                names.extend(names_before(&tokens[..index]).first());
            }
            [Word(b"in"), ..] => names.extend(names_before(&tokens[..index])),
            [Word(b"function"), head @ ..] => {
                let head = head
                    .iter()
                    .take(MAX_EXPRESSION_TOKENS)
                    .take_while(|&&token| token != Symbol(b')'));
                names.extend(
                    head.filter_map(
                        |token| if let Word(name) = token { Some(*name) } else { None },
                    ),
                );
            }
            // After `KEYS[i] = ...`, no element of `KEYS` can be trusted.
            element if matches!(after_element_of_keys(element), Some([Symbol(b'='), ..])) => {
                names.insert(b"KEYS");
            }
            _ => {}
        }
    }
    names
}

/// Whether the first expression in `values` is an element of `KEYS`, with no operator or call after
/// it.
fn begins_with_a_bare_key(values: &[Token]) -> bool {
    match after_element_of_keys(values) {
        Some([Word(b"or" | b"and"), ..]) => false,
        // Any other word begins the next statement.
        Some([] | [Symbol(b',' | b';'), ..] | [Word(_), ..]) => true,
        _ => false,
    }
}

/// Whether `tokens`, which come before an `=`, end with a list of several targets of which at least
/// one is a field of a table, such as `key, list[1]` or `totals.sum, key`.
fn ends_with_several_targets_and_a_field(tokens: &[Token]) -> bool {
    let mut has_comma = false;
    let mut has_field = false;
    let mut depth = 0;
    for (index, token) in tokens.iter().enumerate().rev().take(MAX_EXPRESSION_TOKENS) {
        match (token, tokens.get(index + 1)) {
            (Symbol(b'(' | b'[' | b'{'), _) if depth > 0 => depth -= 1,
            (Symbol(b')' | b']' | b'}'), _) if depth > 0 => depth += 1,
            _ if depth > 0 => {}
            (Symbol(b','), _) => has_comma = true,
            (Symbol(b'.' | b':'), _) => has_field = true,
            // These were the fields of a table constructor, as in `{a = list[1], b = 2}`.
            (Symbol(b'='), _) => return false,
            // The statement before the assignment ends here.
            (_, Some(Word(_))) => return has_comma && has_field,
            (Symbol(b']'), _) | (Symbol(b')' | b'}'), Some(Symbol(b'.' | b'[' | b':'))) => {
                has_field = true;
                depth = 1;
            }
            (Word(_), _) | (Text(_), Some(Symbol(b'.' | b'['))) => {}
            _ => return has_comma && has_field,
        }
    }
    tokens.len() > MAX_EXPRESSION_TOKENS || has_comma && has_field
}

/// Returns the comma-separated names, such as `a, b`, with which `tokens` end.
fn names_before<'a>(mut tokens: &[Token<'a>]) -> Vec<&'a [u8]> {
    let mut names = Vec::new();
    while let [earlier @ .., Word(name)] = tokens {
        names.push(*name);
        tokens = earlier.strip_suffix(&[Symbol(b',')]).unwrap_or(&[]);
    }
    names.reverse();
    names
}

/// Cuts Lua code into tokens, and leaves out its comments. The result for invalid code does not
/// matter, since such a script does not compile.
fn tokenize(mut code: &[u8]) -> Vec<Token<'_>> {
    let is_word_byte = |byte: &u8| byte.is_ascii_alphanumeric() || *byte == b'_';
    let mut tokens = Vec::new();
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
            _ if is_word_byte(&first) => {
                let length = code.iter().take_while(|byte| is_word_byte(byte)).count();
                (Some(Word(&code[..length])), length)
            }
            _ => long_string_length(code)
                .map_or((Some(Symbol(first)), 1), |length| (Some(Text(b"")), length)),
        };
        tokens.extend(token);
        code = code.get(length..).unwrap_or_default();
    }
    tokens
}

/// Returns the number of bytes in `text` before the first `quote` that is not escaped, or the
/// length of `text` if there is none.
fn quoted_length(text: &[u8], quote: u8) -> usize {
    let mut index = 0;
    while let Some(&byte) = text.get(index).filter(|&&byte| byte != quote) {
        index += if byte == b'\\' { 2 } else { 1 };
    }
    index.min(text.len())
}

/// Returns the length of the long string, `[[...]]` or `[=[...]=]`, that `code` begins with,
/// including its brackets. Returns `None` if `code` begins with something else.
fn long_string_length(code: &[u8]) -> Option<usize> {
    let equal_signs = |bytes: &[u8]| bytes.iter().take_while(|&&byte| byte == b'=').count();
    let level = equal_signs(code.strip_prefix(b"[")?);
    code.get(level + 1).filter(|&&byte| byte == b'[')?;
    let closes = |&index: &usize| {
        code[index] == b']'
            && equal_signs(&code[index + 1..]) == level
            && code.get(index + 1 + level) == Some(&b']')
    };
    Some((level + 2..code.len()).find(closes).map_or(code.len(), |index| index + level + 2))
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
            "local t = {a = ARGV[1], b = 2} t.a = t[1] local n, m = 1, 2 redis.call('get', KEYS[1])",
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
            "local n KEYS[1], n = 'a', 1 redis.call('get', KEYS[1])",
            "local key, t = KEYS[1], {} key, t[1] = 'a', 1 redis.call('get', key)",
            "local key, t = KEYS[1], {} t[1], key = KEYS[1], 'a' redis.call('get', key)",
            "local key = KEYS[1] key, f(1, 2).x = 'a', 1 redis.call('get', key)",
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
