/* extra_memory.h: what layers map beyond `memory`. */
#pragma once

/* May wait. */
void extra_memory_populate(void);
