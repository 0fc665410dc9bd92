/* linux.c: puts the real host together. */
#include "linux/linux.h"
#include "base/fs.h"
#include "base/key_file.h"
#include "base/log.h"
#include "base/text.h"
#include "linux/file.h"
#include "linux/state.h"

const struct driver *driver;

static uint64_t wall_time(void)
{
    return clock_now(CLOCK_REALTIME);
}

static void poll_and_tell(uint64_t timeout)
{
    driver->poll(timeout);
    blame_report_wakeup();
}

/* Seeded once, so that the I/O path makes no system call for it. */
static uint64_t next_random(void)
{
    static uint64_t state;

    state = state ? state : random_token();
    return split_mix(&state);
}

static int check_key_step(void *path, struct error *error)
{
    return key_file_check_private(path, error);
}

static int check_key_file(const char *path, struct error *error)
{
    return offload_call(check_key_step, (void *)path, error);
}

void linux_runtime_create(uint64_t memory, const char *run_dir, const char *state_dir)
{
    static struct host linux_host = {
        .now = monotonic_now,
        .wall_time = wall_time,
        .poll = poll_and_tell,
        .offload = offload_run,
        .wait_fd = fd_wait,
        .create_file = file_create,
        .open_file = file_open,
        .room_for_image = file_room,
        .lock = host_lock,
        .unlock = host_unlock,
        .open_ram = ram_open,
        .drop_ram = ram_drop,
        .random = next_random,
        .backing_of = file_backing_of,
        .times_of = file_times_of,
        .attachment_of = file_attachment_of,
        .map_shared = shared_map,
        .unmap_shared = shared_unmap,
        .load_note = note_load,
        .save_note = note_save,
        .check_key_file = check_key_file,
        .keep_secret = keyring_keep,
        .recall_secret = keyring_recall,
        .name_signature = signature_name,
    };

    pin_prepare_heap();
    linux_host.boot = hash_text(0, boot_id());
    linux_host.run_dir_id = path_hash(run_dir);
    linux_set_folders(run_dir, state_dir);
    driver = ring_create();
    if (!driver) {
        log_warning("io_uring is not available (%m); using threads for disk I/O, which is slower");
        driver = epoll_driver_create();
    }
    runtime_create(&linux_host, memory, MOST_FIBERS);
    offload_create();
}

const char *linux_io_method(void)
{
    return driver->name;
}

int fd_wait(int fd, int events, uint64_t deadline)
{
    struct timer timer;

    timer_arm(&timer, deadline);
    int result = driver->wait(fd, events);
    timer_disarm(&timer);
    return result;
}
