/* state.c: the files that stores keep in run-dir and state-dir. */
#include "linux/state.h"

#include <dirent.h>
#include <fcntl.h>
#include <inttypes.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <unistd.h>

#include "base/fs.h"
#include "linux/driver.h"

static const char *run_folder, *state_folder;
static uint64_t run_folder_hash;

struct task {
    char *path;
    struct shared_file *shared;
    const char *text;
    char *contents;
    struct error *error;
    int result;
};

void linux_set_folders(const char *run_dir, const char *state_dir)
{
    run_folder = run_dir;
    run_folder_hash = path_hash(run_dir);
    state_folder = state_dir;
}

static int run(void (*step)(void *task), struct task *task)
{
    offload_reporting(step, task, &task->error);
    free(task->path);
    return task->result;
}

static char *shared_path(const char *name)
{
    return must_format("%s/tails/%s", run_folder, name);
}

static int make_parent(const struct task *task)
{
    char *folder = path_directory(task->path);
    int err = make_directories(folder, 0755, task->error);

    free(folder);
    return err;
}

/* The space is allocated first, since a full tmpfs would otherwise answer a store with SIGBUS. */
static int open_sized(const struct task *task)
{
    size_t *size = &task->shared->size;
    struct stat status;

    if (*size && make_parent(task) < 0)
        return -EIO;

    int fd =
        open(task->path, O_RDWR | O_CLOEXEC | O_NOFOLLOW | (*size ? O_CREAT | O_TRUNC : 0), 0600);
    if (fd < 0 && errno == ENOENT && !*size)
        return -ENOENT;
    if (fd < 0 || fstat(fd, &status) < 0 ||
        (*size && (errno = posix_fallocate(fd, 0, (off_t)*size)))) {
        int err = fail_errno(task->error, "cannot open %s", task->path);

        if (fd >= 0)
            close(fd);
        return err;
    }
    *size = *size ? *size : (size_t)status.st_size;
    return fd;
}

static void map_step(void *context)
{
    struct task *task = context;
    struct shared_file *shared = task->shared;
    int fd = task->result = open_sized(task);

    if (fd < 0)
        return;
    void *memory = shared->size
                       ? mmap(NULL, shared->size, PROT_READ | PROT_WRITE, MAP_SHARED, fd, 0)
                       : MAP_FAILED;
    task->result = memory != MAP_FAILED ? 0
                   : shared->size       ? fail_errno(task->error, "cannot map %s", task->path)
                                        : -ENOENT;
    shared->memory = task->result ? NULL : memory;
    close(fd);
}

int shared_map(struct shared_file *shared, struct error *error)
{
    return run(map_step,
               &(struct task){.path = shared_path(shared->name), .shared = shared, .error = error});
}

static void remove_step(void *task)
{
    unlink(((struct task *)task)->path);
}

void shared_unmap(struct shared_file *shared, bool removes)
{
    munmap(shared->memory, shared->size);
    shared->memory = NULL;
    if (removes)
        run(remove_step, &(struct task){.path = shared_path(shared->name)});
}

/* Daemons that share a state-dir have nodes of their own, but may hand each other disks. */
static char *note_path(const char *name)
{
    if (strchr(name, '+'))
        return must_format("%s/liens/%s.json", state_folder, name);
    return must_format("%s/nodes-%016" PRIx64 "/%s.json", state_folder, run_folder_hash, name);
}

static void load_step(void *context)
{
    struct task *task = context;
    int err = read_file(task->path, 64 * KIB, &task->contents, &(size_t){0});

    if (err && err != -ENOENT && err != -ENOTDIR)
        task->contents = must_strdup(strerror(-err));
}

char *note_load(const char *name)
{
    struct task task = {.path = note_path(name)};

    run(load_step, &task);
    return task.contents;
}

static int remove_durably(const struct task *task)
{
    if (unlink(task->path) < 0)
        return errno == ENOENT ? 0 : fail_errno(task->error, "cannot remove %s", task->path);
    return sync_directory_of(task->path, task->error);
}

static void save_step(void *context)
{
    struct task *task = context;

    task->result = task->text ? make_parent(task) : remove_durably(task);
    if (!task->result && task->text)
        task->result = replace_file(task->path, task->text, true, task->error);
}

int note_save(const char *name, const char *text, struct error *error)
{
    return run(save_step, &(struct task){.path = note_path(name), .text = text, .error = error});
}

static void remove_all_step(void *context)
{
    struct task *task = context;
    char *folder = path_directory(task->path);
    DIR *directory = opendir(folder);

    for (struct dirent *entry; directory && !task->result && (entry = readdir(directory));) {
        struct task one = {path_from(folder, entry->d_name), .error = task->error};

        task->result = entry->d_type == DT_DIR ? 0 : remove_durably(&one);
        free(one.path);
    }
    if (directory)
        closedir(directory);
    free(folder);
}

int notes_remove_all(struct error *error)
{
    return run(remove_all_step, &(struct task){.path = note_path("any"), .error = error});
}
