//! rsync's habitual bundles, such as `-avzP` and `-aHAX`, whose letters mean other things to scp.
//!
//! Several of those take a value there, and would swallow the first source.

use std::ffi::OsString;

/// Letters that mean the same to both.
const SHARED: &str = "aHhnpqrvz";
/// rsync's letters for what `-a` does anyway.
const IMPLIED: &str = "ADPSXglt";

/// Rewrites each bundle that holds `-a`, and with it a `-P` that has no port, into options of `vx-cp`.
pub fn translate(mut words: Vec<OsString>) -> Vec<OsString> {
    let operands = words.split_off(words.iter().position(|word| word == "--").unwrap_or(words.len()));
    let has_a = |word: &OsString| letters_of(word).is_some_and(|letters| letters.contains('a'));
    let is_archive = words.iter().any(|word| word == "--archive" || has_a(word));
    let mut translated = Vec::new();
    for (index, word) in words.iter().enumerate() {
        let Some(letters) = letters_of(word).filter(|_| has_a(word) || (is_archive && word == "-P")) else {
            translated.push(word.clone());
            continue;
        };
        let next = words.get(index + 1).and_then(|next| next.to_str());
        let has_number =
            letters.ends_with(['P', 'l']) && next.is_some_and(|next| next.parse::<u32>().is_ok());
        for (at, letter) in letters.char_indices() {
            match letter {
                'c' => translated.push("--checksum".into()),
                _ if IMPLIED.contains(letter) && !(has_number && at + 1 == letters.len()) => {}
                _ => translated.push(format!("-{letter}").into()),
            }
        }
    }
    [translated, operands].concat()
}

/// The letters of a word such as `-avz`, if rsync's users could have meant them all.
fn letters_of(word: &OsString) -> Option<&str> {
    let letters = word.to_str()?.strip_prefix('-')?;
    let is_known = |letter| letter == 'c' || SHARED.contains(letter) || IMPLIED.contains(letter);
    // The value of -e is the next word.
    letters.strip_suffix('e').unwrap_or(letters).chars().all(is_known).then_some(letters)
}

#[cfg(test)]
mod tests {
    #[test]
    fn only_beside_a_do_letters_mean_what_they_do_to_rsync() {
        for (line, translated) in [
            ("-avzP x y", "-a -v -z x y"),
            ("-aHAXc x y", "-a -H --checksum x y"),
            ("-P --archive x y", "--archive x y"),
            ("-aPe ssh x y", "-a -e ssh x y"),
            ("-aP 22 x y", "-a -P 22 x y"),
            ("-a -P 22 -c aes128-ctr -A x y", "-a -P 22 -c aes128-ctr -A x y"),
            ("-aP22 -caes128-ctr x y", "-aP22 -caes128-ctr x y"),
            ("-rP x -- -aP y", "-rP x -- -aP y"),
        ] {
            let words = super::translate(line.split(' ').map(Into::into).collect());
            assert_eq!(words.join(" ".as_ref()), translated);
        }
    }
}
