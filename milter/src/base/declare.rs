//! Macros that declare settings, so that each part of the program can have its own.

/// Declares a section with its defaults. Unknown keys are refused.
macro_rules! section {
    ($name:ident { $($(#[$meta:meta])* $key:ident: $type:ty $(= $default:expr)?,)* }) => {
        #[derive(Clone, Debug, PartialEq, serde::Serialize, serde::Deserialize)]
        #[serde(default, deny_unknown_fields, expecting = "a section")]
        #[non_exhaustive]
        pub struct $name { $($(#[$meta])* pub $key: $type,)* }

        impl Default for $name {
            fn default() -> Self {
                Self { $($key: section!(@default $($default)?),)* }
            }
        }
    };
    (@default) => { Default::default() };
    (@default $default:expr) => { $default };
}
pub(crate) use section;

/// Declares a setting that is one of a few words, the first being the default.
macro_rules! choice {
    ($name:ident: $default:ident $(= $first:literal)? $(, $other:ident $(= $number:literal)?)*) => {
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
        #[serde(rename_all = "kebab-case")]
        #[non_exhaustive]
        pub enum $name { #[default] $default $(= $first)?, $($other $(= $number)?,)* }
    };
}
pub(crate) use choice;

/// Makes serde read and write a type as a string, through `FromStr` and `Display`. `$expected`
/// describes a good value in error messages. Given `$parse`, a `fn(&str) -> Option<$type>`, the
/// macro implements `FromStr` too.
macro_rules! as_text {
    ($type:ty, $expected:expr, $parse:path) => {
        as_text!($type, $expected);

        impl std::str::FromStr for $type {
            type Err = String;

            fn from_str(text: &str) -> Result<Self, String> {
                $parse(text).ok_or_else(|| format!("found {text:?}, expected {}", $expected))
            }
        }
    };
    ($type:ty, $expected:expr) => {
        impl serde::Serialize for $type {
            fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
                serializer.collect_str(self)
            }
        }

        impl<'de> serde::Deserialize<'de> for $type {
            fn deserialize<D: serde::Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
                match serde_json::Value::deserialize(deserializer)? {
                    serde_json::Value::String(text) => {
                        text.parse().map_err(serde::de::Error::custom)
                    }
                    other => Err(serde::de::Error::custom(format!(
                        "found {other}, expected {}, in quotes",
                        $expected
                    ))),
                }
            }
        }
    };
}
pub(crate) use as_text;
