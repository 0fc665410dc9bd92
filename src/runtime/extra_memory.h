/* extra_memory.h: what layers map beyond `memory`. */
#pragma once

/* Makes all memory from viola_map_extra() resident. May wait. */
void extra_memory_populate(void);
