/*
 * viola/parity.h: P and Q parity, as Linux md computes them.
 *
 * `cells` points to `data` buffers of data, followed by P and then Q. P is the XOR of the data. Q
 * is the sum of 2^i times cell i, in GF(2^8). There are at most 64 cells. Every buffer's address
 * and `length` are multiples of 64. Any thread may call these functions.
 */
#ifndef VIOLA_PARITY_H
#define VIOLA_PARITY_H

#include <viola/request.h>

/* Computes the first `parity` parity cells from the data: none, P, or P and Q. */
VIOLA_API void viola_parity_compute(char **cells, unsigned data, unsigned parity, size_t length);

/* Adds data cell number `index` to the `parity` buffers in `sums`. Adding the same contents again
 * removes them, so two calls replace old contents with new. */
VIOLA_API void viola_parity_toggle(char **sums, unsigned parity, unsigned index, char *contents,
                                   size_t length);

/* Reconstructs the data cells that have no bit in `known`, which must have at least `data` bits.
 * Parity cells that are not known are not touched. */
VIOLA_API void viola_parity_recover(char **cells, unsigned data, uint64_t known, size_t length);

#endif
