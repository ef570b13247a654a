//! Reads one sitemap or sitemap index (sitemaps.org), as a stream. This blocks.

use std::io::{self, BufRead, BufReader, Read};

use encoding_rs_io::DecodeReaderBytesBuilder;
use flate2::read::MultiGzDecoder;
use quick_xml::escape::resolve_predefined_entity;
use quick_xml::events::Event;

/// The protocol's own limits for one file, the first after decompression.
const MAX_BYTES: u64 = 50 << 20;
const MAX_URLS: usize = 50_000;
/// For one tag or piece of text, which is held whole.
const MAX_TOKEN: u64 = 1 << 20;
const MAX_URL: usize = 8192;
const MAX_NESTING: usize = 64;

#[derive(Debug, PartialEq)]
pub enum Listed {
    Page(String),
    Sitemap(String),
}

/// Hands each URL to `found`, so what comes before a fault still counts.
pub fn read(body: impl Read, mut found: impl FnMut(Listed) -> Result<(), String>) -> Result<(), String> {
    let text = DecodeReaderBytesBuilder::new()
        .utf8_passthru(true)
        .strip_bom(true)
        .build(unzipped(body).map_err(|error| error.to_string())?);
    let mut reader = quick_xml::Reader::from_reader(BufReader::new(text).take(MAX_TOKEN));
    let (mut buffer, mut open, mut loc) = (Vec::new(), Vec::<String>::new(), String::new());
    let (mut count, mut has_root) = (0, false);
    loop {
        buffer.clear();
        reader.get_mut().set_limit(MAX_TOKEN);
        let event = reader.read_event_into(&mut buffer);
        if reader.buffer_position() > MAX_BYTES || reader.get_ref().limit() == 0 || open.len() > MAX_NESTING {
            return Err("it is too large".into());
        }
        let in_loc = matches!(&open[..], [_, _, name] if name == "loc") && loc.len() <= MAX_URL;
        match event.map_err(|error| format!("it is not XML: {error}"))? {
            Event::Start(tag) | Event::Empty(tag)
                if !has_root && !["urlset", "sitemapindex"].contains(&tag.local_name().as_ref()) =>
            {
                return Err("it is not a sitemap: its root is neither urlset nor sitemapindex".into());
            }
            Event::Start(tag) => {
                has_root = true;
                open.push(tag.local_name().as_ref().chars().take(32).collect());
            }
            Event::Empty(_) => has_root = true,
            Event::Text(text) if in_loc => loc += &text,
            Event::CData(text) if in_loc => loc += &text,
            Event::GeneralRef(name) if in_loc => match name.resolve_char_ref() {
                Ok(Some(character)) => loc.push(character),
                _ => {
                    loc +=
                        resolve_predefined_entity(&name).ok_or_else(|| format!("&{}; is not a known entity", &*name))?
                }
            },
            Event::End(_) => {
                let url = std::mem::take(&mut loc);
                if in_loc && !url.trim().is_empty() && url.len() <= MAX_URL {
                    count += 1;
                    if count > MAX_URLS {
                        return Err(format!("it lists more than {MAX_URLS} URLs"));
                    }
                    let url = url.trim().to_owned();
                    found(if open[0] == "urlset" { Listed::Page(url) } else { Listed::Sitemap(url) })?;
                }
                open.pop();
            }
            Event::Eof if !has_root => return Err("it is not XML".into()),
            Event::Eof if !open.is_empty() => return Err("it is cut short".into()),
            Event::Eof => return Ok(()),
            _ => {}
        }
    }
}

/// By its first byte, since servers label these every which way. Twice, for a `.gz` that was compressed again to be sent.
fn unzipped<'a>(body: impl Read + 'a) -> io::Result<Box<dyn Read + 'a>> {
    let mut body: Box<dyn Read> = Box::new(body.take(MAX_BYTES + 1));
    for _ in 0..2 {
        let mut buffered = BufReader::new(body);
        let is_gzip = buffered.fill_buf()?.starts_with(&[0x1f]);
        body = if is_gzip {
            Box::new(MultiGzDecoder::new(buffered).take(MAX_BYTES + MAX_TOKEN))
        } else {
            Box::new(buffered)
        };
    }
    Ok(body)
}

#[cfg(test)]
mod tests {
    use std::io::Write;

    use super::*;

    fn listed(file: &[u8]) -> (Vec<Listed>, Result<(), String>) {
        let mut all = Vec::new();
        let result = read(file, |item| {
            all.push(item);
            Ok(())
        });
        (all, result)
    }

    fn gzip(file: &[u8]) -> Vec<u8> {
        let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
        encoder.write_all(file).unwrap();
        encoder.finish().unwrap()
    }

    #[test]
    fn every_way_of_saving_a_sitemap_reads_alike() {
        let text = "<?xml version=\"1.0\"?>\r\n<!-- <loc>no</loc> --><s:urlset xmlns:s=\"x\"><s:url><s:loc>\r\n /a?x=1&amp;y=&#xe9; </s:loc>\
                    <image:image><image:loc>/no.png</image:loc></image:image></s:url><url><loc><![CDATA[/é&b]]></loc></url></s:urlset>";
        let marked = format!("\u{feff}{text}");
        let utf16 = |unit: fn(u16) -> [u8; 2]| marked.encode_utf16().flat_map(unit).collect::<Vec<_>>();
        let plain = [text.into(), marked.clone().into_bytes(), utf16(u16::to_le_bytes), utf16(u16::to_be_bytes)];
        for file in plain.into_iter().flat_map(|file| [gzip(&gzip(&file)), gzip(&file), file]) {
            assert_eq!(listed(&file), (vec![Listed::Page("/a?x=1&y=é".into()), Listed::Page("/é&b".into())], Ok(())));
        }
    }

    #[test]
    fn a_fault_is_named_and_what_came_before_it_counts() {
        let entry = "<url><loc>/a</loc></url>";
        for (file, count, fault) in [
            (String::new(), 0, "not XML"),
            ("<!DOCTYPE html><html></html>".into(), 0, "not a sitemap"),
            (format!("<urlset>{entry}<url>"), 1, "cut short"),
            ("<!DOCTYPE u [<!ENTITY a 'b'>]><urlset><url><loc>&a;</loc>".into(), 0, "not a known entity"),
            (format!("<urlset>{}</urlset>", entry.repeat(50_001)), 50_000, "more than 50000"),
            (format!("<urlset>{entry}{}", " ".repeat(2 << 20)), 1, "too large"),
            (format!("<urlset>{}", "<a>".repeat(100)), 0, "too large"),
            (format!("<urlset>{}</urlset>", format!("<a/>{}", " ".repeat(1 << 19)).repeat(101)), 0, "too large"),
        ] {
            let (all, result) = listed(&gzip(file.as_bytes()));
            assert!(all.len() == count && result.as_ref().unwrap_err().contains(fault), "{fault}: {result:?}");
        }
    }
}
