//! Keys in serde, as their text form, whose prefix and checksum catch mix-ups in any format.

use std::str::FromStr;

use serde::{Deserialize, Deserializer, Serialize, Serializer, de};
use zeroize::Zeroizing;

use super::keys::{Key, KeyError, KeyPair, PublicKey};

impl Serialize for Key {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(&self.to_text())
    }
}

/// Writes the secret half.
impl Serialize for KeyPair {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(&self.to_text())
    }
}

impl Serialize for PublicKey {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}

impl<'de> Deserialize<'de> for Key {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        parse(deserializer)
    }
}

impl<'de> Deserialize<'de> for KeyPair {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        parse(deserializer)
    }
}

impl<'de> Deserialize<'de> for PublicKey {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        parse(deserializer)
    }
}

fn parse<'de, D: Deserializer<'de>, K: FromStr<Err = KeyError>>(deserializer: D) -> Result<K, D::Error> {
    Zeroizing::new(String::deserialize(deserializer)?).parse().map_err(de::Error::custom)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn keys_round_trip_as_their_text_and_not_as_each_other() {
        let (key, pair) = (Key::generate(), KeyPair::generate());
        let json = serde_json::to_string(&(&key, &pair, pair.public())).unwrap();
        assert_eq!(json, format!(r#"["{}","{}","{}"]"#, *key.to_text(), *pair.to_text(), pair.public()));

        let read: (Key, KeyPair, PublicKey) = serde_json::from_str(&json).unwrap();
        assert_eq!(
            (read.0.as_bytes(), read.1.public(), read.2),
            (key.as_bytes(), pair.public(), pair.public())
        );
        let error = serde_json::from_str::<(KeyPair, Key, PublicKey)>(&json).unwrap_err().to_string();
        assert!(error.contains("not a key of this kind") && !error.contains(&key.to_text()[6..20]));
    }
}
