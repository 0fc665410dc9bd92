/* level0.c: stripes with no redundancy. */
#include "layout.h"

LAYOUT(.level = "0", .fewest_members = 2, .rows = 1, .copies = 1, .place = place_fixed)
