//! Every unary RPC (one request, one reply) is a variant of the `Request` and `Reply` enums, which are generated from a
//! single list. A transport or a filter can therefore handle all calls in one place.

use prost::Message;

use crate::*;

/// Hands the list of unary calls to a macro, as `method Variant(Request) -> Reply;`.
#[macro_export]
macro_rules! with_unary_calls {
    ($consumer:ident) => {
        $consumer! {
            answer Answer(AnswerRequest) -> Done;
            detach Detach(DetachRequest) -> Done;
            renew Renew(RenewRequest) -> Changed;
            reclaim Reclaim(ReclaimRequest) -> Changed;
            evict Evict(EvictRequest) -> EvictReply;
            open Open(OpenRequest) -> OpenReply;
            close Close(CloseRequest) -> Changed;
            read Read(ReadRequest) -> ReadReply;
            prefetch Prefetch(PrefetchRequest) -> PrefetchReply;
            write Write(WriteRequest) -> Changed;
            truncate Truncate(TruncateRequest) -> Changed;
            copy Copy(CopyRequest) -> Changed;
            sync Sync(SyncRequest) -> Changed;
            stat Stat(StatRequest) -> StatReply;
            list List(ListRequest) -> ListReply;
            make Make(MakeRequest) -> Changed;
            link Link(LinkRequest) -> Changed;
            remove Remove(RemoveRequest) -> Changed;
            rename Rename(RenameRequest) -> Changed;
            set_attributes SetAttributes(SetAttributesRequest) -> Changed;
            leased Leased(LeasedRequest) -> LeasedReply;
            apply Apply(ApplyRequest) -> ApplyReply;
            recall_tree RecallTree(RecallTreeRequest) -> RecallTreeReply;
            lock Lock(LockRequest) -> LockReply;
            statistics Statistics(StatisticsRequest) -> StatisticsReply;
            prefixes Prefixes(PrefixesRequest) -> PrefixesReply;
            status Status(StatusRequest) -> StatusReply;
        }
    };
}

/// A request that knows the type of its reply.
pub trait Unary: Into<Request> {
    type Reply;

    /// `None` if `reply` answers another kind of request.
    fn unwrap_reply(reply: Reply) -> Option<Self::Reply>;
}

macro_rules! define_calls {
    ($($method:ident $variant:ident($request:ident) -> $reply:ident;)*) => {
        #[derive(Clone, Debug, PartialEq)]
        pub enum Request {
            $($variant($request),)*
        }

        #[derive(Clone, Debug, PartialEq)]
        #[expect(clippy::large_enum_variant, reason = "a reply is moved a few times, and never stored")]
        pub enum Reply {
            $($variant($reply),)*
        }

        impl Request {
            pub fn name(&self) -> &'static str {
                match self {
                    $(Request::$variant(_) => stringify!($method),)*
                }
            }

            pub fn call(&self) -> Call {
                match self {
                    $(Request::$variant(request) => request.call.unwrap_or_default(),)*
                }
            }

            pub fn set_call(&mut self, call: Call) {
                match self {
                    $(Request::$variant(request) => request.call = Some(call),)*
                }
            }

            pub fn encoded_len(&self) -> usize {
                match self {
                    $(Request::$variant(request) => request.encoded_len(),)*
                }
            }
        }

        impl Reply {
            pub fn encoded_len(&self) -> usize {
                match self {
                    $(Reply::$variant(reply) => reply.encoded_len(),)*
                }
            }
        }

        $(
            impl From<$request> for Request {
                fn from(request: $request) -> Request {
                    Request::$variant(request)
                }
            }

            impl Unary for $request {
                type Reply = $reply;

                fn unwrap_reply(reply: Reply) -> Option<$reply> {
                    if let Reply::$variant(reply) = reply { Some(reply) } else { None }
                }
            }
        )*
    };
}

with_unary_calls!(define_calls);

impl Request {
    /// Whether the call depends on the names in the tree.
    pub fn takes_path(&self) -> bool {
        use Request::*;
        matches!(self, Open(_) | Stat(_) | List(_) | Make(_) | Link(_) | Remove(_) | Rename(_) | SetAttributes(_))
            || matches!(self, RecallTree(_))
    }

    /// Whether the call can change names, attributes or contents.
    pub fn changes_files(&self) -> bool {
        use Request::*;
        match self {
            Open(open) => open.create.is_some(),
            Write(_) | Truncate(_) | Copy(_) | Make(_) | Link(_) | Remove(_) | Rename(_) | SetAttributes(_) => true,
            Apply(apply) => !apply.steps.is_empty(),
            // What it encloses is judged once it is opened.
            Leased(_) | Lock(_) => false,
            Answer(_) | Detach(_) | Renew(_) | Reclaim(_) | Evict(_) | Statistics(_) | Prefixes(_) | Status(_) => false,
            Close(_) | Read(_) | Prefetch(_) | Sync(_) | Stat(_) | List(_) | RecallTree(_) => false,
        }
    }
}

impl Reply {
    /// `None` for a kind of reply that carries none.
    pub fn receipt(&mut self) -> Option<&mut Option<Receipt>> {
        use Reply::*;
        match self {
            Open(opened) => Some(&mut opened.receipt),
            Apply(applied) => Some(&mut applied.receipt),
            Renew(changed)
            | Reclaim(changed)
            | Close(changed)
            | Write(changed)
            | Truncate(changed)
            | Copy(changed)
            | Sync(changed)
            | Make(changed)
            | Link(changed)
            | Remove(changed)
            | Rename(changed)
            | SetAttributes(changed) => Some(&mut changed.receipt),
            Answer(_) | Detach(_) | Evict(_) | Read(_) | Prefetch(_) | Stat(_) | List(_) | Statistics(_)
            | Prefixes(_) | Status(_) | Leased(_) | Lock(_) | RecallTree(_) => None,
        }
    }
}
