//! Reads Parquet tables, using the index that pandas records in their metadata as the row labels.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use bytes::Bytes;
use parquet::basic::{ConvertedType, LogicalType, Type};
use parquet::column::reader::ColumnReaderImpl;
use parquet::data_type::{
    BoolType, ByteArray, ByteArrayType, DataType, DoubleType, FixedLenByteArrayType, FloatType, Int32Type,
    Int64Type,
};
use parquet::file::metadata::{ParquetMetaData, ParquetMetaDataReader};
use parquet::schema::types::ColumnDescPtr;
use serde_json::Value;

use super::parquet_pages::ParquetPages;
use crate::error::{Parsed, SAVE_AGAIN, bail, quoted, with_advice, with_context};
use crate::frame::{DataFrame, Series};
use crate::limits;
use crate::options::Reading;

const ROWS_PER_READ: usize = 1 << 12;

struct ParquetFile {
    bytes: Bytes,
    metadata: ParquetMetaData,
    rows: usize,
    /// The bytes decompressed or decoded as text so far, over all the Parquet file's columns, to enforce the
    /// 1 GiB limit.
    decompressed_bytes: Arc<AtomicU64>,
}

pub fn read(bytes: Vec<u8>, reading: &Reading) -> Parsed<DataFrame> {
    let bytes = Bytes::from(bytes);
    let metadata = ParquetMetaDataReader::new()
        .parse_and_finish(&bytes)
        .map_err(with_advice("it is a damaged Parquet file", SAVE_AGAIN))?;
    let rows = usize::try_from(metadata.file_metadata().num_rows())
        .map_err(with_advice("it is a damaged Parquet file", SAVE_AGAIN))?;
    let columns = metadata.file_metadata().schema_descr().columns().to_vec();
    limits::checked_count(&[rows, columns.len()])?;
    let chunks = || metadata.row_groups().iter().flat_map(|group| group.columns());
    limits::checked_count(&[chunks()
        .map(|chunk| chunk.num_values() as usize)
        .fold(0, usize::saturating_add)])?;
    limits::check_bytes(chunks().map(|chunk| chunk.uncompressed_size() as u64).fold(0, u64::saturating_add))?;
    let file = ParquetFile { bytes, metadata, rows, decompressed_bytes: Arc::default() };

    let levels = file.index_levels();
    let (mut all, mut index, mut has_text) = (Vec::new(), None, false);
    for (position, column) in columns.iter().enumerate() {
        let is_list = column.max_rep_level() > 0;
        let name = if is_list { column.path().parts()[0].clone() } else { column.path().string() };
        let level = levels.iter().position(|level| *level == name);
        let is_picked =
            |pick: &str| pick.trim().eq_ignore_ascii_case(&name) || pick.trim().parse() == Ok(all.len() + 1);
        let may_label = level == Some(0) || !has_text || reading.picks.label.is_some_and(is_picked);
        let series = file.series(position, column, may_label && !is_list)?;
        has_text |= matches!(series, Series::Text(_));
        index = index.or((level == Some(0)).then_some(all.len()));
        match series {
            // A column with a list of equal length in each row, such as an embedding, expands to one column
            // per element: `name_0`, `name_1` and so on.
            Series::Numbers(values) if is_list => {
                let width = values.len() / rows.max(1);
                let column =
                    |k: usize| Series::Numbers(values.iter().skip(k).step_by(width).copied().collect());
                all.extend((0..width).map(|k| (format!("{name}_{k}"), column(k))));
            }
            series if level.is_some() => {
                all.push((name, series.into_text().map_or(Series::Unread, Series::Text)))
            }
            series => all.push((name, series)),
        }
    }
    // pandas stores a `RangeIndex` as a start and a step rather than as a column. Rebuild it as the labels,
    // unless it is the default 0, 1, 2, … or a text column can label the rows.
    let range = levels.first().and_then(|range| Some([range["start"].as_i64()?, range["step"].as_i64()?]));
    if let Some([start, step]) = range.filter(|&range| range != [0, 1] && !has_text) {
        index = Some(all.len());
        let labels = (0..rows).map(|row| start as f64 + row as f64 * step as f64);
        if all.iter().any(|(_, series)| matches!(series, Series::Numbers(_))) {
            all.push((String::new(), Series::Text(labels.map(|label| label.to_string()).collect())));
        }
    }
    let index = index.filter(|&column| column < all.len());
    Ok(DataFrame { index, ..DataFrame::of_series(rows, all)? })
}

impl ParquetFile {
    /// Returns `index_columns` from pandas' metadata: for each level of the index, the name of its column, or
    /// an object that describes a `RangeIndex`. It is empty if there is no such metadata.
    fn index_levels(&self) -> Vec<Value> {
        let entries = self.metadata.file_metadata().key_value_metadata();
        let text = entries
            .into_iter()
            .flatten()
            .find(|entry| entry.key == "pandas")
            .and_then(|entry| entry.value.as_deref());
        let pandas: Value = text.and_then(|text| serde_json::from_str(text).ok()).unwrap_or_default();
        pandas["index_columns"].as_array().cloned().unwrap_or_default()
    }

    /// Reads the column at `position`. Strings and booleans are decoded only if `may_label`, which means that
    /// the column may become the row labels. Otherwise they are `Unread`, as dates and nested lists always
    /// are.
    fn series(&self, position: usize, column: &ColumnDescPtr, may_label: bool) -> Parsed<Series> {
        use ConvertedType::{DATE, DECIMAL, INTERVAL, TIMESTAMP_MICROS, TIMESTAMP_MILLIS, UINT_32, UINT_64};
        let (converted, logical) = (column.converted_type(), column.logical_type_ref());
        let is_time = matches!(converted, DATE | TIMESTAMP_MILLIS | TIMESTAMP_MICROS | INTERVAL)
            || matches!(
                logical,
                Some(LogicalType::Date | LogicalType::Time { .. } | LogicalType::Timestamp { .. })
            );
        let unit = if converted == DECIMAL { 10f64.powi(column.type_scale()) } else { 1.0 };
        // A DECIMAL stored as bytes is a big-endian two's complement integer, to be divided by `10^scale`.
        let decimal = |bytes: &[u8]| {
            let sign = -i128::from(bytes.first().is_some_and(|byte| byte >> 7 == 1));
            bytes.iter().fold(sign, |number, &byte| number << 8 | i128::from(byte)) as f64 / unit
        };
        Ok(match column.physical_type() {
            _ if is_time || column.max_rep_level() > 1 || logical == Some(&LogicalType::Unknown) => {
                Series::Unread
            }
            Type::DOUBLE => self.numbers::<DoubleType>(position, |&value| value)?,
            Type::FLOAT => self.numbers::<FloatType>(position, |&value| value.into())?,
            Type::INT32 if converted == UINT_32 => {
                self.numbers::<Int32Type>(position, |&value| (value as u32).into())?
            }
            Type::INT32 => self.numbers::<Int32Type>(position, |&value| f64::from(value) / unit)?,
            Type::INT64 if converted == UINT_64 => {
                self.numbers::<Int64Type>(position, |&value| value as u64 as f64)?
            }
            Type::INT64 => self.numbers::<Int64Type>(position, |&value| value as f64 / unit)?,
            Type::BYTE_ARRAY if converted == DECIMAL => {
                self.numbers::<ByteArrayType>(position, |value| decimal(value.data()))?
            }
            Type::FIXED_LEN_BYTE_ARRAY if converted == DECIMAL => {
                self.numbers::<FixedLenByteArrayType>(position, |value| decimal(value.data()))?
            }
            Type::FIXED_LEN_BYTE_ARRAY if logical == Some(&LogicalType::Float16) => {
                self.numbers::<FixedLenByteArrayType>(position, |value| {
                    value.data().try_into().map_or(f64::NAN, |bytes| half::f16::from_le_bytes(bytes).into())
                })?
            }
            Type::BYTE_ARRAY if may_label => self.text(position)?,
            Type::BOOLEAN if may_label => self
                .values::<BoolType, _>(position, String::new(), bool::to_string)?
                .map_or(Series::Unread, Series::Text),
            _ => Series::Unread,
        })
    }

    /// Reads a column of strings. Their total length counts towards the limit on decompressed bytes, because
    /// with dictionary encoding a small file can repeat one long string in every row.
    fn text(&self, position: usize) -> Parsed<Series> {
        let word = |value: &ByteArray| match self
            .decompressed_bytes
            .fetch_add(value.len() as u64, Ordering::Relaxed)
        {
            ..=limits::MAX_BYTES => String::from_utf8_lossy(value.data()).into(),
            _ => String::new(),
        };
        let words = self.values::<ByteArrayType, _>(position, String::new(), word)?;
        limits::check_bytes(self.decompressed_bytes.load(Ordering::Relaxed))?;
        Ok(words.map_or(Series::Unread, Series::Text))
    }

    fn numbers<T: DataType>(&self, position: usize, convert: impl Fn(&T::T) -> f64) -> Parsed<Series> {
        Ok(self.values::<T, _>(position, f64::NAN, convert)?.map_or(Series::Unread, Series::Numbers))
    }

    /// Reads a column's values in row order, flattening any lists and putting `missing` in place of nulls.
    /// Returns `None` if the column holds lists of unequal length.
    fn values<T: DataType, V: Clone>(
        &self,
        position: usize,
        missing: V,
        convert: impl Fn(&T::T) -> V,
    ) -> Parsed<Option<Vec<V>>> {
        let column = self.metadata.file_metadata().schema_descr().column(position);
        let unreadable =
            || with_context(format!("its column {} cannot be read", quoted(&column.path().string())));
        let (mut values, mut rows, mut width) = (Vec::new(), 0, None);
        for group in self.metadata.row_groups() {
            let pages = ParquetPages::new(
                &self.bytes,
                group.column(position),
                group.num_rows() as usize,
                &self.decompressed_bytes,
            )
            .map_err(unreadable())?;
            let mut reader = ColumnReaderImpl::<T>::new(column.clone(), Box::new(pages));
            loop {
                // In Parquet's encoding, a value is non-null if its definition level is the maximum, and it
                // starts a new row if its repetition level is 0.
                let (mut definitions, mut repetitions, mut stored) = (Vec::new(), Vec::new(), Vec::new());
                let (records, _, levels) = reader
                    .read_records(ROWS_PER_READ, Some(&mut definitions), Some(&mut repetitions), &mut stored)
                    .map_err(unreadable())?;
                rows += records;
                if records == 0 || rows > self.rows {
                    break;
                }
                if repetitions
                    .chunk_by(|_, &next| next > 0)
                    .any(|list| *width.get_or_insert(list.len()) != list.len())
                {
                    return Ok(None);
                }
                limits::reserve(&mut values, levels)?;
                let mut stored = stored.iter().map(&convert);
                values.extend((0..levels).map(|at| {
                    let is_there = definitions.get(at).is_none_or(|&level| level == column.max_def_level());
                    is_there.then(|| stored.next()).flatten().unwrap_or_else(|| missing.clone())
                }));
            }
        }
        if rows != self.rows {
            bail!(
                "it is a damaged Parquet file: its column {} does not have the {} rows that it declares; \
                 {SAVE_AGAIN}",
                quoted(&column.path().string()),
                self.rows
            );
        }
        Ok(Some(values))
    }
}
