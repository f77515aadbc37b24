"""Names that MicroPython has in flash anyway, so that using one costs no heap. One that a build lacks merely costs."""

# These take one byte of a .mpy file, so they come first.
_STATIC = """
abs chr dir ord pow sep zip args eval main sort lower round strip upper format little locals lstrip rindex rsplit
globals isalpha isdigit islower isspace isupper popitem replace setattr endswith readline issubclass builtins EOFError
Ellipsis NoneType NameError SystemExit LookupError SyntaxError classmethod RuntimeError staticmethod GeneratorExit
StopIteration AssertionError AttributeError ArithmeticError IndentationError ZeroDivisionError NotImplementedError
"""
_OF_MODULES = """
e pi r re io bin oct sub doc exp log sin cos tan erf tau inf nan ps1 ps2 vfs RAW INT PTR EIO GS8 fill rect poly blit
dump mem8 sync mkfs help sqrt acos asin atan cosh sinh tanh math log2 ceil fabs fmod modf erfc pack argv exit lock code
real imag tell AUTO ZLIB GZIP VOID INT8 UINT LONG pixel hline vline heapq mem16 mem32 chdir mount match ipoll mtime
slice input cmath phase polar log10 acosh asinh atanh isinf isnan deque flush expm1 atan2 frexp ldexp trunc gamma union
MVLSB UINT8 INT16 INT32 INT64 SHORT ULONG ARRAY EPERM EBADF scroll getcwd rename unlink umount random choice modify
sizeof filter lgamma stderr locked getter setter center Signal RGB565 NATIVE UINT16 UINT32 UINT64 BFINT8 BF_POS BF_LEN
USHORT ENOENT EAGAIN ENOMEM EACCES EEXIST ENODEV EISDIR EINVAL IOBase newline hexlify deflate ellipse heappop heapify
randint uniform compile time_ns uctypes complex delattr collect disable rel_tol abs_tol isclose radians degrees maxsize
closure popleft deleter discard indices PinBase VfsLfs2 POLLOUT POLLERR POLLHUP BFUINT8 BFINT16 BFINT32 FLOAT32 FLOAT64
ENOBUFS BytesIO framebuf heappush ilistdir libc_ver sleep_us ticks_us bytes_at readonly encoding readsize progsize
reversed execfile isfinite mem_free copysign mem_info schedule kbd_intr iterator fromkeys iterable function issubset
keepends getvalue GS2_HMSB GS4_HMSB BFUINT16 BFUINT32 LONGLONG ENOTCONN EALREADY StringIO unhexlify fill_rect randrange
ticks_cpu ticks_add addressof buffering lookahead frozenset errorcode isenabled mem_alloc factorial opt_level qstr_info
stack_use heap_lock byteorder dict_view generator partition DeflateIO MONO_VLSB MONO_HLSB MONO_HMSB ULONGLONG separators
soft_reset unregister memoryview namedtuple stack_size appendleft pend_throw isdisjoint issuperset splitlines BIG_ENDIAN
EOPNOTSUPP EADDRINUSE ECONNRESET getrandbits collections heap_unlock FrameBuffer OrderedDict EINPROGRESS bytearray_at
version_info bound_method intersection UnicodeError ECONNABORTED ECONNREFUSED EHOSTUNREACH
"""
BUILT_IN_NAMES = (_STATIC + _OF_MODULES).split()
