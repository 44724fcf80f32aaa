//! Unpacks the pages of a Parquet column within the limits. The parquet crate trusts their sizes, and needs C for zstd.

use std::io::Read;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use bytes::Bytes;
use parquet::basic::CompressionCodec;
use parquet::column::page::{Page, PageMetadata, PageReader};
use parquet::errors::{ParquetError, Result};
use parquet::file::metadata::ColumnChunkMetaData;
use parquet::file::serialized_reader::SerializedPageReader;

use crate::limits::MAX_BYTES;

pub struct ParquetPages {
    packed: SerializedPageReader<Bytes>,
    compression: CompressionCodec,
    /// What the column says that its pages unpack to, in all.
    size: usize,
    /// What the whole file has unpacked to so far.
    unpacked: Arc<AtomicU64>,
}

fn refusal(text: impl ToString) -> ParquetError {
    ParquetError::General(text.to_string())
}

impl ParquetPages {
    pub fn new(
        file: &Bytes,
        chunk: &ColumnChunkMetaData,
        rows: usize,
        unpacked: &Arc<AtomicU64>,
    ) -> Result<Self> {
        let as_stored =
            chunk.clone().into_builder().set_compression_codec(CompressionCodec::UNCOMPRESSED).build()?;
        let packed = SerializedPageReader::new(Arc::new(file.clone()), &as_stored, rows, None)?;
        let size = chunk.uncompressed_size().clamp(0, MAX_BYTES as i64) as usize;
        Ok(Self { packed, compression: chunk.compression_codec(), size, unpacked: unpacked.clone() })
    }

    /// The first `plain` bytes of a page are not packed.
    fn unpack(&self, page: &mut Bytes, plain: usize) -> Result<()> {
        let (levels, packed) = page.split_at_checked(plain).ok_or_else(|| refusal("a page is cut short"))?;
        let (mut bytes, most) = (levels.to_vec(), self.size as u64 + 1);
        match self.compression {
            CompressionCodec::UNCOMPRESSED => return Ok(()),
            _ if packed.is_empty() => return Ok(()),
            CompressionCodec::SNAPPY if snap::raw::decompress_len(packed).map_err(refusal)? > self.size => {
                return Err(refusal("a page is larger than its column"));
            }
            CompressionCodec::SNAPPY => {
                bytes.extend(snap::raw::Decoder::new().decompress_vec(packed).map_err(refusal)?)
            }
            CompressionCodec::GZIP => {
                flate2::read::MultiGzDecoder::new(packed).take(most).read_to_end(&mut bytes)?;
            }
            CompressionCodec::ZSTD => {
                ruzstd::decoding::StreamingDecoder::new(packed)
                    .map_err(refusal)?
                    .take(most)
                    .read_to_end(&mut bytes)?;
            }
            // LZ4 packs at most 255 bytes into one.
            CompressionCodec::LZ4_RAW => bytes.extend(
                lz4_flex::block::decompress(packed, self.size.min(255 * packed.len())).map_err(refusal)?,
            ),
            other => {
                return Err(refusal(format!(
                    "{other:?} compression is not read; write it with snappy, gzip or zstd"
                )));
            }
        }
        if self.unpacked.fetch_add(bytes.len() as u64, Ordering::Relaxed) > MAX_BYTES {
            return Err(refusal("it unpacks to over 1 GiB, which is the limit"));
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
        let mut page = self.packed.get_next_page()?;
        match &mut page {
            Some(Page::DataPage { buf, .. }) => self.unpack(buf, 0)?,
            Some(Page::DataPageV2 {
                buf,
                def_levels_byte_len,
                rep_levels_byte_len,
                is_compressed: true,
                ..
            }) => {
                self.unpack(buf, *def_levels_byte_len as usize + *rep_levels_byte_len as usize)?;
            }
            Some(Page::DictionaryPage { buf, num_values, .. }) => {
                self.unpack(buf, 0)?;
                if *num_values as usize > buf.len() {
                    return Err(refusal("a dictionary has fewer values than it promises"));
                }
            }
            _ => {}
        }
        Ok(page)
    }

    fn peek_next_page(&mut self) -> Result<Option<PageMetadata>> {
        self.packed.peek_next_page()
    }

    fn skip_next_page(&mut self) -> Result<()> {
        self.packed.skip_next_page()
    }
}
