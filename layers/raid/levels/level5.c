/* level5.c: stripes whose parity rotates over the members, as in md's left-symmetric layout. */
#include "layout.h"

LAYOUT(.level = "5", .fewest_members = 3, .rows = 1, .copies = 1, .code = &p_code,
       .place = place_left_symmetric)
