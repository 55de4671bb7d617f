/* Stands before the C library's header of this name, which all of its other headers include. Fortified
   headers turn memcpy and its kin into builtins and __*_chk, whose accesses go unseen. */
#pragma GCC system_header
#pragma push_macro("_FORTIFY_SOURCE")
#undef _FORTIFY_SOURCE
#include_next <features.h>
#pragma pop_macro("_FORTIFY_SOURCE")
