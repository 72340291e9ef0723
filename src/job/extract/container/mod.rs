//! Writes files as a container image: the layers of an earlier image, and one new layer.

mod documents;
mod sink;

pub use sink::ContainerOutput;
pub(crate) use sink::Sink;

use super::changes::Changes;
use super::listing::{Listing, Origin};
use super::{Baseline, ExtractOptions, ExtractReport, tar};
use crate::block::BlockDeviceExt;
use crate::block::file::Slice;
use crate::codec::detect::{self, compression_of};
use crate::codec::encode;
use crate::codec::input::Input;
use crate::source::PatternSet;
use crate::source::container::{Digest, Hasher, Layer};
use crate::{Codec, Compression, ContainerImage, Error, OptionError, OptionName, Result};
use documents::{Configuration, Descriptor};
use std::io::{self, Write};

const LAYER_TYPE: &str = "application/vnd.oci.image.layer.v1.tar";

/// Passes bytes on, and takes their digest and their length.
struct Digesting<'a> {
    to: &'a mut dyn Write,
    hasher: Hasher,
    len: u64,
}

impl<'a> Digesting<'a> {
    fn new(to: &'a mut dyn Write) -> Self {
        Self { to, hasher: Hasher::default(), len: 0 }
    }
}

impl Write for Digesting<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let len = self.to.write(bytes)?;
        self.hasher.update(&bytes[..len]);
        self.len += len as u64;
        Ok(len)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.to.flush()
    }
}

/// The compression of new layers, which must be one that this form of image has.
pub(super) fn compression(
    output: &ContainerOutput,
    options: &ExtractOptions,
) -> Result<Compression> {
    match options.compress.unwrap_or(Codec::Gzip.into()) {
        xz if xz.codec() == Codec::Xz && matches!(output, ContainerOutput::Oci(..)) => {
            let expected = "gzip or zstd, since an OCI image has no other kind of layer";
            Err(OptionError::invalid(OptionName::Compress, xz, expected).into())
        }
        compression => Ok(compression),
    }
}

/// Writes the image that has the layers of `old`, if that is given, and then these `changes`.
pub(super) fn write(
    (listing, changes): (&Listing<'_>, &Changes),
    old: Option<&Baseline>,
    (mut sink, compression): (Sink<'_>, Compression),
    options: &ExtractOptions,
) -> Result<ExtractReport> {
    let own = if let Origin::Tree(tree) = listing.origin { tree.container() } else { None };
    let lower = old.and_then(|old| old.layers.as_ref().zip(old.tree.container()));
    let mut configuration = match (lower, own) {
        (Some((_, image)), None) => Configuration::of_image(image),
        (Some((_, image)), Some(own)) => Configuration::of_image(own).with_layers_of(Some(image)),
        (None, Some(own)) => Configuration::of_image(own).with_layers_of(None),
        (None, None) => Configuration::for_files(listing, options.platform.as_ref())?,
    };
    let mut layers = Vec::new();
    for stored in lower.iter().flat_map(|(stored, _)| stored.open()) {
        layers.push(stored.and_then(|(layer, blob)| keep_layer(&mut sink, layer, blob))?);
    }
    let mut add = |files: (&Listing<'_>, &Changes), options: &ExtractOptions| {
        let (descriptor, diff_id, report) = new_layer(&mut sink, files, compression, options)?;
        layers.push(descriptor);
        configuration.add_layer(&diff_id, documents::date(files, options.source_date_epoch)?);
        Ok::<_, Error>(report)
    };
    // Files that were in no container image become the layer below.
    let mut warnings = Vec::new();
    if let Some(old) = old.filter(|_| lower.is_none()) {
        let listing = Listing::of_tree(&old.tree, b"/", &PatternSet::new(&[])?)?;
        let unwatched = ExtractOptions { progress: None, ..options.clone() };
        warnings = add((&listing, &Changes::everything(&listing)?), &unwatched)?.warnings;
    }
    let mut report = add((listing, changes), options)?;
    report.warnings.extend(warnings);

    let text = configuration.to_string();
    let config = sink.add_document(&text)?;
    let manifest = sink.add_document(&documents::manifest(&config, &layers).to_string())?;
    let [digest, id] = [&manifest, &config].map(|it| it.digest.as_str().into());
    sink.finish(&manifest, (&config, &layers), configuration.platform())?;
    report.container = Some(ContainerImage { digest, id, configuration: text });
    Ok(report)
}

/// Returns the layer's descriptor, the digest of its archive, and what that holds.
fn new_layer(
    sink: &mut Sink<'_>,
    (listing, changes): (&Listing<'_>, &Changes),
    compression: Compression,
    options: &ExtractOptions,
) -> Result<(Descriptor, Digest, ExtractReport)> {
    let (descriptor, (diff_id, report)) = sink.add_new(|to, name| {
        encode::stream(compression, (to, name), |to| {
            let mut plain = Digesting::new(to);
            let report = tar::write((listing, Some(changes)), &mut plain, name, options)?;
            Ok((plain.hasher.finish(), report))
        })
    })?;
    let media_type = format!("{LAYER_TYPE}+{}", compression.codec());
    Ok((Descriptor { media_type, ..descriptor }, diff_id, report))
}

/// Takes over a layer of the earlier image as it is stored. One whose compression OCI lacks is
/// expanded.
fn keep_layer(sink: &mut Sink<'_>, layer: &Layer, blob: Slice) -> Result<Descriptor> {
    let suffix = match compression_of(&blob.head(detect::HEAD_BYTES)) {
        None => "",
        Some(detect::Compression::Gzip) => "+gzip",
        Some(detect::Compression::Zstd) => "+zstd",
        Some(_) => {
            let (descriptor, ()) = sink.add_new(|to, name| {
                let mut input = Input::in_place(blob);
                input.enter_compression(None)?;
                input.each_piece_to_end(|bytes| {
                    to.write_all(bytes).map_err(|it| Error::write(name, it))
                })
            })?;
            return Ok(Descriptor { media_type: LAYER_TYPE.into(), ..descriptor });
        }
    };
    let digest = layer.digest.clone().map_or_else(|| Digest::of_blob(&blob), Ok)?;
    let descriptor = sink.add_stored(digest, blob)?;
    let (media_type, annotations) = (format!("{LAYER_TYPE}{suffix}"), layer.annotations.clone());
    Ok(Descriptor { media_type, annotations, ..descriptor })
}
