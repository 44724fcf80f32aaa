//! Decompresses the pages of a Parquet column within the size limits. The parquet crate's own decompression
//! is not used, because it trusts the sizes that the file declares and needs a C library for zstd.

use std::io::Read;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use bytes::Bytes;
use parquet::basic::CompressionCodec;
use parquet::column::page::{Page, PageMetadata, PageReader};
use parquet::errors::{ParquetError, Result};
use parquet::file::metadata::ColumnChunkMetaData;
use parquet::file::serialized_reader::SerializedPageReader;

use crate::error::SAVE_AGAIN;
use crate::limits::MAX_BYTES;

/// A page reader for one column chunk, which gets the pages still compressed and decompresses them itself.
pub struct ParquetPages {
    compressed: SerializedPageReader<Bytes>,
    compression: CompressionCodec,
    /// The declared decompressed size of the whole Parquet column chunk, in bytes. It bounds the size of any
    /// one page.
    size: usize,
    /// The bytes decompressed so far from the whole Parquet file, shared by all its columns to enforce the 1
    /// GiB limit.
    decompressed_bytes: Arc<AtomicU64>,
}

fn parquet_error(text: impl ToString) -> ParquetError {
    ParquetError::General(text.to_string())
}

impl ParquetPages {
    pub fn new(
        file: &Bytes,
        chunk: &ColumnChunkMetaData,
        rows: usize,
        decompressed_bytes: &Arc<AtomicU64>,
    ) -> Result<Self> {
        let as_stored =
            chunk.clone().into_builder().set_compression_codec(CompressionCodec::UNCOMPRESSED).build()?;
        let compressed = SerializedPageReader::new(Arc::new(file.clone()), &as_stored, rows, None)?;
        let size = chunk.uncompressed_size().clamp(0, MAX_BYTES as i64) as usize;
        Ok(Self {
            compressed,
            compression: chunk.compression_codec(),
            size,
            decompressed_bytes: decompressed_bytes.clone(),
        })
    }

    /// Replaces `page` with its decompressed bytes. The first `plain` bytes, which in a version 2 data page
    /// hold the repetition and definition levels, are stored uncompressed and are copied as they are.
    fn decompress(&self, page: &mut Bytes, plain: usize) -> Result<()> {
        let (levels, compressed) = page
            .split_at_checked(plain)
            .ok_or_else(|| parquet_error(format!("a page is truncated; {SAVE_AGAIN}")))?;
        let (mut bytes, max_bytes) = (levels.to_vec(), self.size as u64 + 1);
        match self.compression {
            CompressionCodec::UNCOMPRESSED => return Ok(()),
            _ if compressed.is_empty() => return Ok(()),
            CompressionCodec::SNAPPY
                if snap::raw::decompress_len(compressed).map_err(parquet_error)? > self.size =>
            {
                return Err(parquet_error(format!("a page is larger than its column; {SAVE_AGAIN}")));
            }
            CompressionCodec::SNAPPY => {
                bytes.extend(snap::raw::Decoder::new().decompress_vec(compressed).map_err(parquet_error)?)
            }
            CompressionCodec::GZIP => {
                flate2::read::MultiGzDecoder::new(compressed).take(max_bytes).read_to_end(&mut bytes)?;
            }
            CompressionCodec::ZSTD => {
                ruzstd::decoding::StreamingDecoder::new(compressed)
                    .map_err(parquet_error)?
                    .take(max_bytes)
                    .read_to_end(&mut bytes)?;
            }
            // The output is allocated up front, so cap it by LZ4's greatest compression ratio, 255.
            CompressionCodec::LZ4_RAW => bytes.extend(
                lz4_flex::block::decompress(compressed, self.size.min(255 * compressed.len()))
                    .map_err(parquet_error)?,
            ),
            other => {
                return Err(parquet_error(format!(
                    "it has {other:?} compression, which ferrot does not read; write it with snappy, gzip \
                     or zstd"
                )));
            }
        }
        if self.decompressed_bytes.fetch_add(bytes.len() as u64, Ordering::Relaxed) > MAX_BYTES {
            return Err(parquet_error("it decompresses to over 1 GiB, which is the limit; save it as .npy"));
        }
        *page = bytes.into();
        Ok(())
    }
}

impl Iterator for ParquetPages {
    type Item = Result<Page>;

    fn next(&mut self) -> Option<Self::Item> {
        self.get_next_page().transpose()
    }
}

impl PageReader for ParquetPages {
    fn get_next_page(&mut self) -> Result<Option<Page>> {
        let mut page = self.compressed.get_next_page()?;
        match &mut page {
            Some(Page::DataPage { buf, .. }) => self.decompress(buf, 0)?,
            Some(Page::DataPageV2 {
                buf,
                def_levels_byte_len,
                rep_levels_byte_len,
                is_compressed: true,
                ..
            }) => {
                self.decompress(buf, *def_levels_byte_len as usize + *rep_levels_byte_len as usize)?;
            }
            Some(Page::DictionaryPage { buf, num_values, .. }) => {
                self.decompress(buf, 0)?;
                if *num_values as usize > buf.len() {
                    return Err(parquet_error(format!(
                        "a dictionary has fewer values than it declares; {SAVE_AGAIN}"
                    )));
                }
            }
            _ => {}
        }
        Ok(page)
    }

    fn peek_next_page(&mut self) -> Result<Option<PageMetadata>> {
        self.compressed.peek_next_page()
    }

    fn skip_next_page(&mut self) -> Result<()> {
        self.compressed.skip_next_page()
    }
}
