//! Which certificate authorities are trusted, and why a certificate was refused.

use std::{error::Error, io, path::Path};

use rustls::CertificateError;

use crate::text;

pub(super) const NO_AUTHORITIES_REMEDY: &str =
    "; install the system's certificate authorities, or name a file of them in SSL_CERT_FILE";

pub(super) fn read_bundle(path: &Path) -> Result<Vec<reqwest::Certificate>, String> {
    let pem = text::read_small_file(path).map_err(|why| why.to_string())?;
    let bundle = reqwest::Certificate::from_pem_bundle(pem.as_bytes()).ok();
    bundle.filter(|it| !it.is_empty()).ok_or_else(|| "it holds no PEM certificate".into())
}

/// What is wrong with the server's certificate and what to do, if that is why `error` happened.
pub(super) fn certificate_defect(error: &(dyn Error + 'static)) -> Option<String> {
    let mut causes = std::iter::successors(Some(error), |error| cause_of(*error));
    let rustls::Error::InvalidCertificate(defect) = causes.find_map(|it| it.downcast_ref())? else {
        return None;
    };
    Some(match defect {
        CertificateError::UnknownIssuer | CertificateError::BadSignature => {
            "is from an unknown authority; install that, or name it in SSL_CERT_FILE or, for S3, \
             in AWS_CA_BUNDLE"
                .into()
        }
        CertificateError::Other(other)
            if matches!(other.0.downcast_ref(), Some(webpki::Error::CaUsedAsEndEntity)) =>
        {
            "is marked as an authority's (CA:TRUE), which a server's may not be even when it is \
             trusted; with `openssl req -x509`, add `-addext basicConstraints=critical,CA:FALSE`"
                .into()
        }
        CertificateError::NotValidForName | CertificateError::NotValidForNameContext { .. } => {
            format!("is for another name ({defect}); the host must be in its subjectAltName")
        }
        CertificateError::Expired
        | CertificateError::ExpiredContext { .. }
        | CertificateError::NotValidYet
        | CertificateError::NotValidYetContext { .. } => {
            format!("is not valid now ({defect}); renew it, or set this machine's clock")
        }
        _ => format!("is refused: {defect}"),
    })
}

/// An I/O error's `source` skips the error that it wraps.
fn cause_of<'a>(error: &'a (dyn Error + 'static)) -> Option<&'a (dyn Error + 'static)> {
    match error.downcast_ref::<io::Error>() {
        Some(wrapper) => wrapper.get_ref().map(|inner| inner as _),
        None => error.source(),
    }
}
