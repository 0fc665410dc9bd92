/*
 * viola/runtime.h: time, parallel work, locks and buffers.
 *
 * Every callback runs on a fiber, and may use 16 KiB of stack. The callbacks of one connected graph
 * never run at the same time, and give way to each other only in calls marked "may wait".
 */
#ifndef VIOLA_RUNTIME_H
#define VIOLA_RUNTIME_H

#include <viola/request.h>

#define VIOLA_MILLISECOND UINT64_C(1000000)
#define VIOLA_SECOND UINT64_C(1000000000)

/* Monotonic time in nanoseconds. */
VIOLA_API uint64_t viola_now(void);

/* Nanoseconds since 1970, which can jump. */
VIOLA_API uint64_t viola_wall_time(void);

/* A random number, not fit for keys. Under `viola-sim` it follows the seed. */
VIOLA_API uint64_t viola_random(void);

/* FNV-1a, continuing from `hash`; start with zero. The function will never change, so results can
 * be stored. Do not use it on input from an adversary. Any thread may call it. */
VIOLA_API uint64_t viola_hash(uint64_t hash, const void *data, size_t length);

/* Waits for this long. Zero lets all other fibers that are ready run first. */
VIOLA_API void viola_sleep(uint64_t nanoseconds);

/* Something that fibers can wait for. An event is ready for use when zeroed. */
struct viola_event {
    void *engine[4];
};

#define VIOLA_FOREVER UINT64_MAX

/* Waits for viola_wake() or until the deadline, a time of viola_now(). It can return early, so call
 * it in a loop that tests a condition. False, without waiting, once the deadline has passed. */
VIOLA_API bool viola_wait(struct viola_event *event, uint64_t deadline);

/* Wakes all fibers that wait for the event, in order of arrival. */
VIOLA_API void viola_wake(struct viola_event *event);

/* Runs heavy or blocking `work` on another thread. There, `work` may use only the functions of this
 * API that are marked for any thread. May wait. */
VIOLA_API void viola_offload(void (*work)(void *context), void *context);

/* Calls `work` for each index below `count`, as many at once as there are spare fibers, so the
 * calls must not wait for each other. Returns the first error, after all have ended. May wait. */
VIOLA_API int viola_parallel(size_t count, int (*work)(void *context, size_t index), void *context);

/* A set of fibers that viola_join() can wait for. A group is ready for use when zeroed. */
struct viola_group {
    void *engine[4];
};

/* Starts `work` on a new fiber. Unlike a job, that fiber can run during `open` and the last flush.
 * The layer must end it before `close` or a failed `open` returns. `group` may be NULL. */
VIOLA_API void viola_spawn(struct viola_group *group, void (*work)(void *context), void *context);

/* Waits until all of the group have ended. False if the deadline comes first. */
VIOLA_API bool viola_join(struct viola_group *group, uint64_t deadline);

/* Waits for POLLIN or POLLOUT and returns the events. Returns zero at the deadline, when `event` is
 * woken, or early. `event` may be NULL. A descriptor has at most one waiter for each direction, and
 * is closed only when it has none. */
VIOLA_API int viola_wait_fd(int fd, int events, struct viola_event *event, uint64_t deadline);

/* A lock on a range. It lives on the holder's stack, and only the engine reads its contents. */
struct viola_lock {
    void *engine[12];
};

enum viola_lock_mode {
    VIOLA_SHARED,
    VIOLA_EXCLUSIVE,
};

/* Locks a range in the node's own lock space, in order of arrival. May wait. */
VIOLA_API void viola_lock(struct viola_node *node, struct viola_lock *lock, uint64_t offset,
                          uint64_t length, enum viola_lock_mode mode);
VIOLA_API void viola_unlock(struct viola_node *node, struct viola_lock *lock);

/* Sets aside, in `open`, the most bytes that one operation takes from viola_buffer_get(). Fails
 * with -ENOMEM, and a reason, when the daemon's `memory` is too small. */
VIOLA_API int viola_reserve(struct viola_node *node, size_t size);

/* Returns a page-aligned buffer no larger than the reserve, and cannot fail. Take all that an
 * operation needs in one call: waiting for a second buffer while holding one can deadlock. May
 * wait. */
VIOLA_API void *viola_buffer_get(struct viola_node *node, size_t size);

/* Gives back the buffer that contains `data`. */
VIOLA_API void viola_buffer_put(const void *data);

/* Counts memory that the layer allocates for long work against `memory`. Returns false if there is
 * no room now. The layer must then wait or use less, but may always go on with the least that lets
 * it make progress. */
VIOLA_API bool viola_charge_memory(size_t size);

/* Undoes viola_charge_memory(). */
VIOLA_API void viola_refund_memory(size_t size);

/* Returns zeroed, page-aligned memory that does not count against `memory`, or NULL. Use it where
 * the layer's keys ask for memory. It is kept resident while a kernel device is attached. */
VIOLA_API void *viola_map_extra(size_t size);

/* Frees memory from viola_map_extra(). May wait. */
VIOLA_API void viola_unmap_extra(void *memory);

#endif
