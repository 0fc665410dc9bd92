/* level6.c: like level 5, with P and Q parity as in md. */
#include "layout.h"

LAYOUT(.level = "6", .fewest_members = 4, .rows = 1, .copies = 1, .code = &pq_code,
       .place = place_left_symmetric)
