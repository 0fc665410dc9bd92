/* level3.c: the data rotates over the members block by block, and the last member has the
 * parity. */
#include "layout.h"

LAYOUT(.level = "3", .fewest_members = 3, .rows = 1, .copies = 1, .code = &p_code,
       .spreads_blocks = true, .place = place_fixed)
