// A stand-in for bcryptprimitives.dll, which Wine 8 lacks. Rust's standard library gets its random bytes from it.

#include <windows.h>

#include <ntsecapi.h>

__declspec(dllexport) BOOL WINAPI ProcessPrng(PBYTE bytes, SIZE_T length) {
    return RtlGenRandom(bytes, (ULONG)length);
}
