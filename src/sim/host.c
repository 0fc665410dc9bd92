/* host.c: clock, threads, run-dir and state-dir, all driven by the seed. */
#include <stdio.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <unistd.h>

#include "base/text.h"
#include "sim/faults.h"

struct world *world;

void narrate(const char *format, ...)
{
    struct error line;
    va_list arguments;

    if (!world->is_verbose)
        return;
    va_start(arguments, format);
    error_vformat(&line, format, arguments);
    va_end(arguments);
    log_info("-- %s", line.text);
}

void life_fail(const char *format, ...)
{
    va_list arguments;

    va_start(arguments, format);
    error_vformat(&world->failure, format, arguments);
    va_end(arguments);
    _exit(LIFE_FAILED);
}

static uint64_t now(void)
{
    return world->clock;
}

static uint64_t next_random(void)
{
    return split_mix(&world->random_state);
}

static void pass_time(uint64_t timeout)
{
    if (timeout == FOREVER)
        life_fail("deadlock: every fiber waits for another");
    world->clock += max_u64(timeout, 1);
}

static void offload(void (*work)(void *context), void *context)
{
    viola_sleep(random_scale(100000));
    work(context);
}

static struct backing backing_by_name(const char *path)
{
    uint64_t hash = hash_text(0, path), device = hash;

    for_each_disk (disk)
        device += disk->is_reused && strcmp(disk->name, path) == 0;
    return (struct backing){true, device, {0, UINT64_MAX}, hash};
}

static void drop_ram(const char *name)
{
}

static struct named_file *find_file(struct named_file *files, const char *name, bool creates)
{
    struct named_file *vacant = NULL;

    for (struct named_file *file = files + MOST_FILES; file-- > files;) {
        if (strcmp(file->name, name) == 0)
            return file;
        vacant = *file->name ? vacant : file;
    }
    if (!creates)
        return NULL;
    if (!vacant)
        life_fail("the graph has more than %d stores", MOST_FILES);
    snprintf(vacant->name, sizeof(vacant->name), "%s", name);
    return vacant;
}

static int map_shared(struct shared_file *shared, struct error *error)
{
    struct named_file *file = find_file(world->shared, shared->name, shared->size);

    if (!file)
        return -ENOENT;
    if (shared->size &&
        (ftruncate(file->fd, 0) < 0 || ftruncate(file->fd, (off_t)shared->size) < 0))
        return fail_errno(error, "cannot size a shared file");
    shared->size = (size_t)lseek(file->fd, 0, SEEK_END);
    shared->memory = mmap(NULL, shared->size, PROT_READ | PROT_WRITE, MAP_SHARED, file->fd, 0);
    if (shared->memory == MAP_FAILED)
        life_fail("cannot map a shared file: %m");
    return 0;
}

static void unmap_shared(struct shared_file *shared, bool removes)
{
    munmap(shared->memory, shared->size);
    shared->memory = NULL;
    if (removes)
        find_file(world->shared, shared->name, true)->name[0] = '\0';
}

static char *load_note(const char *name)
{
    const struct named_file *note = find_file(world->notes, name, false);

    return note ? must_strdup(note->text) : NULL;
}

static int save_note(const char *name, const char *text, struct error *error)
{
    viola_sleep(random_scale(VIOLA_MILLISECOND));
    faults_count_event();

    int err = faults_meet_note(error);
    if (err)
        return err;

    struct named_file *note = find_file(world->notes, name, true);
    if (text)
        snprintf(note->text, FILE_TEXT_BYTES, "%s", text);
    else
        note->name[0] = '\0';
    faults_count_event();
    return 0;
}

static void keep_secret(const char *name, const void *bytes, size_t length)
{
    struct named_file *secret = find_file(world->secrets, name, true);

    secret->length = length <= FILE_TEXT_BYTES ? length : 0;
    if (secret->length)
        memcpy(secret->text, bytes, length);
}

static size_t recall_secret(const char *name, void *bytes, size_t room)
{
    const struct named_file *secret = find_file(world->secrets, name, false);

    if (!secret || secret->length > room)
        return 0;
    memcpy(bytes, secret->text, secret->length);
    return secret->length;
}

struct host simulated_host = {
    .now = now,
    .wall_time = now,
    .random = next_random,
    .poll = pass_time,
    .offload = offload,
    .backing_of = backing_by_name,
    .create_file = disk_create,
    .open_file = disk_open,
    .open_ram = disk_open_ram,
    .drop_ram = drop_ram,
    .map_shared = map_shared,
    .unmap_shared = unmap_shared,
    .load_note = load_note,
    .save_note = save_note,
    .keep_secret = keep_secret,
    .recall_secret = recall_secret,
    .name_signature = faults_name_signature,
};

void *map_for_all_lives(size_t size)
{
    void *memory = mmap(NULL, size, PROT_READ | PROT_WRITE, MAP_SHARED | MAP_ANONYMOUS, -1, 0);

    if (memory == MAP_FAILED)
        log_fatal("cannot map the world: %m");
    return memory;
}

void host_create(void)
{
    char(*texts)[2][FILE_TEXT_BYTES] = map_for_all_lives(MOST_FILES * sizeof(*texts));

    world = map_for_all_lives(sizeof(*world));
    for (size_t i = 0; i < MOST_FILES; i++) {
        world->shared[i].fd = memfd_create("shared", 0);
        world->notes[i].text = texts[i][0];
        world->secrets[i].text = texts[i][1];
    }
}

void host_reset(void)
{
    for (size_t i = 0; i < MOST_FILES; i++)
        world->shared[i].name[0] = world->notes[i].name[0] = world->secrets[i].name[0] = '\0';
    world->clock = VIOLA_SECOND;
    simulated_host.boot = 1;
}

/* A run-dir on a real disk survives the boot, and the daemon must not trust it. */
void host_cut_power(void)
{
    bool is_tmpfs = !one_in(4);

    for (size_t i = 0; is_tmpfs && i < MOST_FILES; i++)
        world->shared[i].name[0] = '\0';
    for (size_t i = 0; i < MOST_FILES; i++)
        world->secrets[i].name[0] = '\0';
    simulated_host.boot++;
}
