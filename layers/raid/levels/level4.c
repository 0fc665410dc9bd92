/* level4.c: stripes whose parity is on the last member. */
#include "layout.h"

LAYOUT(.level = "4", .fewest_members = 3, .rows = 1, .copies = 1, .code = &p_code,
       .place = place_fixed)
