/* Rust's standard library seeds its hash maps through this call, which Wine 8 does not have. */
#include <windows.h>

/* The exported name of RtlGenRandom. */
BOOLEAN WINAPI SystemFunction036(void *buffer, ULONG length);

__declspec(dllexport) BOOL WINAPI ProcessPrng(BYTE *buffer, SIZE_T length)
{
    return length <= MAXDWORD && SystemFunction036(buffer, (ULONG)length);
}
