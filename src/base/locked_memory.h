/*
 * locked_memory.h: keeps keys out of swap and out of core dumps.
 *
 * Libraries copy keys to their heaps and stacks, so a process locks all of its memory if it may.
 */
#pragma once

#include "base/util.h"

/* Locks each page from its first use on. Returns false, and locks nothing, if RLIMIT_MEMLOCK binds
 * this process. Call it before other threads start. */
bool memory_lock_all(void);
bool memory_is_locked(void);

/* For a process that cannot lock everything: locks these bytes, if its limit has room. */
void memory_lock(const void *memory, size_t length);

/* Frees the pages of a private mapping, which then read as zeroes. It does nothing while locked
 * memory is kept resident. */
void memory_give_back(void *memory, size_t length);
void memory_keep_resident(bool is_kept);

/* For any thread, before the process takes a key. */
void forbid_core_dumps(void);
