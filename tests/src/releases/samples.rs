//! Compares today's JSON with what a release wrote.

use serde_json::Value;

use crate::Site;

/// The samples have `/site` in place of the scratch directory.
pub fn anywhere(site: &Site, text: &str) -> String {
    text.replace(site.path("").to_str().unwrap(), "/site/")
}

/// Checks that `new` has every field of `old` with the same type, and with the same value where
/// `is_stable` says so of its name. Lists may grow and change order unless they are stable.
pub fn keeps(
    old: &Value,
    new: &Value,
    path: &str,
    is_stable: fn(&str) -> bool,
) -> Result<(), String> {
    let stable = is_stable(path.rsplit('.').next().unwrap());
    match (old, new) {
        (Value::Object(old), Value::Object(new)) => old.iter().try_for_each(|(name, old)| {
            let path = format!("{path}.{name}");
            keeps(old, new.get(name).ok_or(format!("{path} is gone"))?, &path, is_stable)
        }),
        (Value::Array(old), Value::Array(new)) if !stable => old.iter().try_for_each(|old| {
            let kept = new.iter().any(|new| keeps(old, new, path, is_stable).is_ok());
            kept.then_some(()).ok_or_else(|| {
                format!("{path} has nothing like {old} in {}", Value::from(&new[..]))
            })
        }),
        (Value::Array(old), Value::Array(new)) if old.len() == new.len() => {
            old.iter().zip(new).try_for_each(|(old, new)| keeps(old, new, path, is_stable))
        }
        _ if old == new || (!stable && type_of(old) == type_of(new)) => Ok(()),
        _ => Err(format!("{path} was {old}, and is {new}")),
    }
}

/// A reader that expects a whole number cannot take a fraction.
fn type_of(value: &Value) -> impl PartialEq {
    (std::mem::discriminant(value), value.is_f64())
}
