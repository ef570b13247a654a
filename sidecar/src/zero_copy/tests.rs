//! Bodies through real sockets that take only a part of each write.

use std::io::Read;
use std::net::{Shutdown, TcpListener, TcpStream};

use rustix::io::Errno;
use seccompiler::{BpfProgram, SeccompAction, SeccompFilter};

use super::*;

/// The sending end does not wait, and has far less room than a [`body`] needs.
fn connection() -> (TcpStream, TcpStream) {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let sender = TcpStream::connect(listener.local_addr().unwrap()).unwrap();
    rustix::net::sockopt::set_socket_send_buffer_size(&sender, 20_000).unwrap();
    sender.set_nonblocking(true).unwrap();
    (sender, listener.accept().unwrap().0)
}

fn body(first: u32) -> Mapped {
    Mapped::copy_of(&(first..first + 400_000).flat_map(u32::to_be_bytes).collect::<Vec<_>>()).unwrap()
}

/// Has a system call fail on this thread, as a container runtime would.
fn forbid(call: libc::c_long) {
    let (refusal, machine) = (SeccompAction::Errno(libc::EPERM as u32), std::env::consts::ARCH.try_into().unwrap());
    let filter = SeccompFilter::new([(call, Vec::new())].into(), SeccompAction::Allow, refusal, machine).unwrap();
    seccompiler::apply_filter(&BpfProgram::try_from(filter).unwrap()).unwrap();
}

/// Writes to a socket that is full or broken, and then checks what another socket gets.
fn send_to_ann_and_then_bob(is_broken: bool) {
    let (anns, bobs) = (body(0), body(1 << 24));
    let [anns, bobs] = [anns.as_ref(), &bobs.as_ref()[3..]].map(|bytes| Part::locate(bytes).unwrap());
    let ((to_ann, _ann), (to_bob, mut bob)) = (connection(), connection());
    if is_broken {
        to_ann.shutdown(Shutdown::Write).unwrap();
    }
    let refusal = std::iter::repeat_with(|| send_pages(to_ann.as_fd(), &anns)).find_map(Result::err);
    assert_eq!(refusal, Some(if is_broken { Errno::PIPE } else { Errno::AGAIN }));

    let sent = send_with_part(to_bob.as_fd(), &[IoSlice::new(b"head")], &bobs).unwrap();
    drop(to_bob);
    let mut received = Vec::new();
    bob.read_to_end(&mut received).unwrap();
    assert!(sent > 4 && received == [b"head", bobs.bytes()].concat()[..sent], "Bob got other bytes");
}

#[test]
fn what_one_socket_has_not_taken_goes_to_no_other_whether_or_not_pipes_are_allowed() {
    for forbidden in [None, Some(libc::SYS_pipe2), Some(libc::SYS_vmsplice), Some(libc::SYS_splice)] {
        for is_broken in [false, true] {
            let on_own_thread = std::thread::spawn(move || {
                forbidden.into_iter().for_each(forbid);
                send_to_ann_and_then_bob(is_broken);
            });
            assert!(on_own_thread.join().is_ok(), "forbidden: {forbidden:?}, broken: {is_broken}");
        }
    }
}
