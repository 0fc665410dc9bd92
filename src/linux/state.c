/* state.c: the files that stores keep in run-dir and state-dir. */
#include "linux/state.h"

#include <dirent.h>
#include <fcntl.h>
#include <glob.h>
#include <inttypes.h>
#include <linux/magic.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <sys/vfs.h>
#include <unistd.h>

#include "base/fs.h"
#include "base/text.h"
#include "linux/driver.h"

/* A shared file under this prefix has no contents. It only holds its room in run-dir. */
#define SPARE_PREFIX "spare-"

/* If run-dir is on a disk, a secret file lies here, and run-dir has a link to it. */
#define RAM_FOLDER "/dev/shm"

static const char *run_folder, *state_folder;
static uint64_t run_folder_hash;
static bool keeps_spares;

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
    int err = make_directories(folder, 0700, task->error);

    free(folder);
    return err;
}

static char *spare_path(const char *name)
{
    return must_format("%s/tails/" SPARE_PREFIX "%s", run_folder, name);
}

static int map_fd(int fd, const struct task *task)
{
    void *memory = mmap(NULL, task->shared->size, PROT_READ | PROT_WRITE, MAP_SHARED, fd, 0);

    task->shared->memory = memory == MAP_FAILED ? NULL : memory;
    return memory == MAP_FAILED ? fail_errno(task->error, "cannot map %s", task->path) : 0;
}

/* After a reboot the link's target is gone, and any user may have taken its name. */
static int open_in_ram(const char *link)
{
    char target[PAGE_BYTES] = "";
    struct stat status;

    if (readlink(link, target, sizeof(target) - 1) < 0 || lstat(target, &status) < 0)
        return -1;
    errno = ENOENT;
    if (!text_after(target, RAM_FOLDER "/viola-") || status.st_uid != geteuid())
        return -1;
    return open(target, O_RDWR | O_CLOEXEC | O_NOFOLLOW);
}

static int map_existing(const struct task *task)
{
    int fd = open(task->path, O_RDWR | O_CLOEXEC | O_NOFOLLOW);

    if (fd < 0 && errno == ELOOP)
        fd = open_in_ram(task->path);
    if (fd < 0)
        return errno == ENOENT ? -ENOENT : fail_errno(task->error, "cannot open %s", task->path);
    task->shared->size = (size_t)lseek(fd, 0, SEEK_END);

    int err = task->shared->size ? map_fd(fd, task) : -ENOENT;
    close(fd);
    return err;
}

/* The space is allocated first, since a full tmpfs would otherwise answer a store with SIGBUS. */
static int map_zeroed(int fd, const struct task *task)
{
    struct shared_file *shared = task->shared;
    size_t old_size = (size_t)lseek(fd, 0, SEEK_END);

    if ((errno = posix_fallocate(fd, 0, (off_t)shared->size)) ||
        ftruncate(fd, (off_t)shared->size) < 0)
        return fail_errno(task->error, "cannot create %s", task->path);

    int err = map_fd(fd, task);
    if (shared->memory)
        memset(shared->memory, 0, min_u64(old_size, shared->size));
    return err;
}

static bool run_folder_is_in_ram(void)
{
    struct statfs status;

    return statfs(run_folder, &status) == 0 &&
           (status.f_type == TMPFS_MAGIC || status.f_type == RAMFS_MAGIC);
}

static bool is_link(const char *path)
{
    struct stat status;

    return lstat(path, &status) == 0 && S_ISLNK(status.st_mode);
}

static char *ram_path(const struct task *task, const char *suffix)
{
    return must_format(RAM_FOLDER "/viola-%016" PRIx64 "-%s.%s", run_folder_hash,
                       task->shared->name, suffix);
}

/* This also finds a file whose link was lost with run-dir. */
static void remove_from_ram(const struct task *task)
{
    char *pattern = ram_path(task, "*");
    glob_t found = {0};

    unlink(task->path);
    glob(pattern, 0, NULL, &found);
    for (size_t i = 0; i < found.gl_pathc; i++)
        unlink(found.gl_pathv[i]);
    globfree(&found);
    free(pattern);
}

static int map_new_in_ram(const struct task *task)
{
    remove_from_ram(task);

    char *target = ram_path(task, "XXXXXX");
    int fd = mkostemp(target, O_CLOEXEC);
    int err = fd < 0 || symlink(target, task->path) < 0
                  ? fail_errno(task->error, "cannot create %s", task->path)
                  : map_zeroed(fd, task);

    if (err) {
        remove_from_ram(task);
        error_format(task->error,
                     "%s; it holds plain text, so it needs room in " RAM_FOLDER
                     " or a run-dir on tmpfs",
                     task->error->text);
    }
    if (fd >= 0)
        close(fd);
    free(target);
    return err;
}

/* The new file takes over the space of an earlier file of its name, so a full run-dir is no
 * problem. */
static int map_new(const struct task *task)
{
    if (make_parent(task) < 0)
        return -EIO;
    if (task->shared->is_secret && !run_folder_is_in_ram())
        return map_new_in_ram(task);

    char *spare = spare_path(task->shared->name);

    if (is_link(task->path))
        remove_from_ram(task);
    rename(task->path, spare);
    int fd = open(spare, O_RDWR | O_CREAT | O_CLOEXEC | O_NOFOLLOW, 0600);
    int err =
        fd < 0 ? fail_errno(task->error, "cannot create %s", task->path) : map_zeroed(fd, task);

    if (!err && rename(spare, task->path) < 0) {
        err = fail_errno(task->error, "cannot create %s", task->path);
        shared_unmap(task->shared, false);
    }
    if (fd >= 0)
        close(fd);
    free(spare);
    return err;
}

static void map_step(void *context)
{
    struct task *task = context;

    task->result = task->shared->size ? map_new(task) : map_existing(task);
}

int shared_map(struct shared_file *shared, struct error *error)
{
    return run(map_step,
               &(struct task){.path = shared_path(shared->name), .shared = shared, .error = error});
}

static void remove_step(void *context)
{
    const struct task *task = context;
    char *spare = spare_path(task->shared->name);

    if (is_link(task->path))
        remove_from_ram(task);
    else if (!keeps_spares || rename(task->path, spare) < 0)
        unlink(task->path);
    free(spare);
}

void shared_unmap(struct shared_file *shared, bool removes)
{
    munmap(shared->memory, shared->size);
    shared->memory = NULL;
    if (removes)
        run(remove_step, &(struct task){.path = shared_path(shared->name), .shared = shared});
}

void linux_keep_run_dir_room(void)
{
    keeps_spares = true;
}

static void remove_spares_step(void *context)
{
    DIR *directory = opendir(((struct task *)context)->path);

    for (struct dirent *entry; directory && (entry = readdir(directory));)
        if (text_after(entry->d_name, SPARE_PREFIX))
            unlinkat(dirfd(directory), entry->d_name, 0);
    if (directory)
        closedir(directory);
}

void linux_release_run_dir_room(void)
{
    keeps_spares = false;
    run(remove_spares_step, &(struct task){.path = shared_path("")});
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
