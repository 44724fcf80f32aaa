//! Parses numbers in text tables, with either decimal mark and with thousands separators.

use crate::options::Decimal;

/// The markers that spreadsheets, R and people write in place of a missing number.
const MISSING: [&str; 14] = [
    "#N/A", "#DIV/0!", "#VALUE!", "#NUM!", "#REF!", "#NAME?", "#NULL!", "NA", "N/A", "<NA>", "null", "None",
    "-", "?",
];

impl Decimal {
    /// Parses `field` with this decimal mark, or returns `None` if it is not a number. Thousands may be
    /// separated by the other mark, a space or an apostrophe.
    pub(super) fn parse(self, field: &str) -> Option<f64> {
        let (mark, other) = if self == Decimal::Point { ('.', ',') } else { (',', '.') };
        // Rust's parser accepts only a decimal point. With a decimal comma it would misread a point that
        // separates thousands, so such a field takes the slow path.
        if let Ok(value) = field.parse()
            && (self == Decimal::Point || !field.contains(other))
        {
            return Some(value);
        }
        if !field.contains(|c: char| c.is_ascii_digit()) {
            return None;
        }
        let field = field.replace(['\u{2212}', '\u{2013}'], "-");
        let digits = field.trim_start_matches(['-', '+']);
        let (whole, fraction) = digits.split_once(mark).unwrap_or((digits, "0"));
        let groups: Vec<&str> = whole.split([other, ' ', '\u{a0}', '\u{202f}', '\'', '\u{2019}']).collect();
        let is_grouped = (1..=3).contains(&groups[0].len())
            && !groups[0].starts_with('0')
            && groups[1..].iter().all(|group| group.len() == 3);
        let is_plain = |text: &str| text.bytes().all(|byte| byte.is_ascii_digit());
        if groups.len() > 1 && !is_grouped
            || !groups.iter().all(|group| is_plain(group))
            || fraction.is_empty()
            || digits.is_empty()
        {
            return None;
        }
        // Fortran writes its exponents with a D.
        format!(
            "{}{}.{}",
            &field[..field.len() - digits.len()],
            groups.concat(),
            fraction.replace(['D', 'd'], "e")
        )
        .parse()
        .ok()
    }
}

/// Parses a field of 1 to 15 digits and nothing else, such as `42`, or returns `None`. Such a number is exact
/// in f64 and does not depend on the decimal mark.
pub fn parse_digits(field: &str) -> Option<f64> {
    let push = |count: i64, byte: u8| byte.is_ascii_digit().then(|| 10 * count + i64::from(byte - b'0'));
    (1..=15).contains(&field.len()).then(|| field.bytes().try_fold(0, push))?.map(|count| count as f64)
}

/// Whether a field parses as a number with either decimal mark.
pub fn is_number(field: &str) -> bool {
    parse_digits(field)
        .or_else(|| Decimal::Point.parse(field))
        .or_else(|| Decimal::Comma.parse(field))
        .is_some()
}

/// Whether a field is a marker of a missing number, such as `NA` or `#N/A`. An empty field is not.
pub fn is_missing(field: &str) -> bool {
    MISSING.iter().any(|marker| marker.eq_ignore_ascii_case(field))
}

/// Whether a field is a number or takes the place of one: a marker such as `NA`, a malformed number such as
/// `1.2.3`, or a bound such as `<0.5`. Such a field is not mistaken for a column's name.
pub fn stands_for_a_number(field: &str) -> bool {
    let is_damaged = field.contains(|c: char| c.is_ascii_digit())
        && field.chars().all(|c| c.is_ascii_digit() || "+-.,;eE ".contains(c))
        && !field.starts_with(['e', 'E']);
    is_number(field) || is_missing(field) || is_damaged || is_censored(field)
}

/// Whether a field is a censored measurement: a bound or an approximation in place of a value, such as
/// `<0.5`.
pub fn is_censored(field: &str) -> bool {
    let bound = field.trim_start_matches(['<', '>', '≤', '≥', '=', '~', ' ']);
    bound.len() < field.len() && is_number(bound)
}
