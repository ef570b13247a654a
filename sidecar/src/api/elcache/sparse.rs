//! `/sparse/{key}`.

use axum::Json;
use axum::extract::Request;
use axum::response::{IntoResponse, Response};
use http::header::{ALLOW, CONTENT_RANGE};
use http::{Method, StatusCode};
use serde_json::json;

use super::{integer, parameter, text};
use crate::api::Api;
use crate::objects::Fault;
use crate::policy::fields::{number, split_once};
use crate::policy::key::Key;
use crate::policy::object::is_set;

pub const SIZE: &str = "x-elcache-size";

pub async fn handle(api: &Api, name: &[u8], key: &Key, request: Request) -> Result<Response, Fault> {
    let objects = &api.objects;
    match *request.method() {
        Method::POST => {
            let size = integer(request.headers(), SIZE)?.filter(|size| *size > 0);
            let size = size.ok_or_else(|| Fault::Invalid("X-ElCache-Size must give the total size in bytes".into()))?;
            if is_set(request.headers(), "x-elcache-no-disk") {
                return Err(Fault::Invalid("a sparse upload goes to disk, so it takes no X-ElCache-No-Disk".into()));
            }
            objects.create(key, size, &request.into_parts().0.headers).await?;
            Ok(StatusCode::CREATED.into_response())
        }
        Method::PATCH | Method::PUT => {
            let upload = objects.upload(key).await?;
            let (offset, length) = place(&request, upload.blob.len)?;
            crate::metrics::OBJECT_BYTES_WRITTEN
                .inc_by(objects.write(&upload, offset, length, request.into_body()).await?);
            let percent = u128::from(upload.written()) * 100 / u128::from(upload.blob.len);
            Ok((StatusCode::ACCEPTED, [("x-elcache-completion", format!("{percent}%"))]).into_response())
        }
        Method::GET | Method::HEAD => {
            let upload = objects.upload(key).await?;
            let (written, size) = (upload.written(), upload.blob.len);
            let (key, percent) = (String::from_utf8_lossy(name), written as f64 * 100.0 / size as f64);
            Ok(Json(
                json!({"key": key, "total_size": size, "completion_percent": percent, "complete": written == size}),
            )
            .into_response())
        }
        Method::DELETE => objects.abort(key).await.map(|()| StatusCode::NO_CONTENT.into_response()),
        _ => {
            Ok(([(ALLOW, "GET, POST, PATCH, PUT, DELETE")], text(StatusCode::METHOD_NOT_ALLOWED, "method not allowed"))
                .into_response())
        }
    }
}

/// The offset, and the length if that is named too.
fn place(request: &Request, size: u64) -> Result<(u64, Option<u64>), Fault> {
    let Some(field) = request.headers().get(CONTENT_RANGE) else {
        let offset = parameter(request, "offset").and_then(|offset| number(offset.as_bytes()));
        return offset
            .map(|offset| (offset, None))
            .ok_or_else(|| Fault::Invalid("give Content-Range, or ?offset= in bytes".into()));
    };
    let parse = || {
        let (range, total) = split_once(field.as_bytes().strip_prefix(b"bytes ")?, b'/');
        let (first, last) = split_once(range, b'-');
        let (first, last) = (number(first)?, number(last?)?);
        (total? == b"*" || number(total?)? == size).then_some((first, Some(last.checked_sub(first)?.checked_add(1)?)))
    };
    parse().ok_or_else(|| Fault::Invalid(format!("Content-Range is not like bytes FIRST-LAST/{size}")))
}
