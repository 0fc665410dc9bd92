/* state.c: the files that stores keep in run-dir and state-dir. */
#include "linux/state.h"

#include <fcntl.h>
#include <glob.h>
#include <inttypes.h>
#include <linux/magic.h>
#include <stdio.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <sys/vfs.h>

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
    struct error *error;
};

void linux_set_folders(const char *run_dir, const char *state_dir)
{
    run_folder = run_dir;
    run_folder_hash = path_hash(run_dir);
    state_folder = state_dir;
}

static char *shared_path(const char *name)
{
    return must_format("%s/tails/%s", run_folder, name);
}

static int make_parent(const char *path, struct error *error)
{
    AUTO_FREE char *folder = path_directory(path);

    return make_directories(folder, 0700, error);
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
    AUTO_CLOSE int fd = open(task->path, O_RDWR | O_CLOEXEC | O_NOFOLLOW);

    if (fd < 0 && errno == ELOOP)
        fd = open_in_ram(task->path);
    if (fd < 0)
        return errno == ENOENT ? -ENOENT : fail_errno(task->error, "cannot open %s", task->path);
    task->shared->size = (size_t)lseek(fd, 0, SEEK_END);

    return task->shared->size ? map_fd(fd, task) : -ENOENT;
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
    AUTO_FREE char *pattern = ram_path(task, "*");
    CLEANUP(globfree) glob_t found = {0};

    unlink(task->path);
    glob(pattern, 0, NULL, &found);
    for (size_t i = 0; i < found.gl_pathc; i++)
        unlink(found.gl_pathv[i]);
}

static int map_new_in_ram(const struct task *task)
{
    remove_from_ram(task);

    AUTO_FREE char *target = ram_path(task, "XXXXXX");
    AUTO_CLOSE int fd = mkostemp(target, O_CLOEXEC);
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
    return err;
}

/* The new file takes over the space of an earlier file of its name, so a full run-dir is no
 * problem. */
static int map_new(const struct task *task)
{
    if (make_parent(task->path, task->error) < 0)
        return -EIO;
    if (task->shared->is_secret && !run_folder_is_in_ram())
        return map_new_in_ram(task);

    AUTO_FREE char *spare = spare_path(task->shared->name);

    if (is_link(task->path))
        remove_from_ram(task);
    rename(task->path, spare);
    AUTO_CLOSE int fd = open(spare, O_RDWR | O_CREAT | O_CLOEXEC | O_NOFOLLOW, 0600);
    int err =
        fd < 0 ? fail_errno(task->error, "cannot create %s", task->path) : map_zeroed(fd, task);

    if (!err && rename(spare, task->path) < 0) {
        err = fail_errno(task->error, "cannot create %s", task->path);
        shared_unmap(task->shared, false);
    }
    return err;
}

static int map_step(void *context, struct error *error)
{
    struct shared_file *shared = context;
    AUTO_FREE char *path = shared_path(shared->name);
    struct task task = {path, shared, error};

    return shared->size ? map_new(&task) : map_existing(&task);
}

int shared_map(struct shared_file *shared, struct error *error)
{
    return offload_call(map_step, shared, error);
}

static void remove_step(void *context)
{
    struct shared_file *shared = context;
    AUTO_FREE char *path = shared_path(shared->name), *spare = spare_path(shared->name);

    if (is_link(path))
        remove_from_ram(&(struct task){path, shared});
    else if (!keeps_spares || rename(path, spare) < 0)
        unlink(path);
}

void shared_unmap(struct shared_file *shared, bool removes)
{
    munmap(shared->memory, shared->size);
    shared->memory = NULL;
    if (removes)
        viola_offload(remove_step, shared);
}

void linux_keep_run_dir_room(void)
{
    keeps_spares = true;
}

static void remove_spares_step(void *unused)
{
    AUTO_FREE char *folder = shared_path("");
    AUTO_CLOSEDIR DIR *directory = opendir(folder);

    for (struct dirent *entry; directory && (entry = readdir(directory));)
        if (text_after(entry->d_name, SPARE_PREFIX))
            unlinkat(dirfd(directory), entry->d_name, 0);
}

void linux_release_run_dir_room(void)
{
    keeps_spares = false;
    viola_offload(remove_spares_step, NULL);
}

/* Daemons that share a state-dir have nodes of their own, but may hand each other disks. */
static char *note_path(const char *name)
{
    if (strchr(name, '+'))
        return must_format("%s/liens/%s.json", state_folder, name);
    return must_format("%s/nodes-%016" PRIx64 "/%s.json", state_folder, run_folder_hash, name);
}

struct note {
    const char *name;
    char *text;
};

static void load_step(void *context)
{
    struct note *note = context;
    AUTO_FREE char *path = note_path(note->name);
    int err = read_file(path, 64 * KIB, &note->text, &(size_t){0});

    if (err && err != -ENOENT && err != -ENOTDIR)
        note->text = must_strdup(strerror(-err));
}

char *note_load(const char *name)
{
    struct note note = {name};

    viola_offload(load_step, &note);
    return note.text;
}

static int remove_durably(const char *path, struct error *error)
{
    if (unlink(path) < 0)
        return errno == ENOENT ? 0 : fail_errno(error, "cannot remove %s", path);
    return sync_directory_of(path, error);
}

static int save_step(void *context, struct error *error)
{
    const struct note *note = context;
    AUTO_FREE char *path = note_path(note->name);

    if (!note->text)
        return remove_durably(path, error);

    int err = make_parent(path, error);
    return err ? err : replace_file(path, note->text, true, error);
}

int note_save(const char *name, const char *text, struct error *error)
{
    return offload_call(save_step, &(struct note){name, (char *)text}, error);
}

static int remove_all_step(void *unused, struct error *error)
{
    AUTO_FREE char *any = note_path("any"), *folder = path_directory(any);
    AUTO_CLOSEDIR DIR *directory = opendir(folder);
    int err = 0;

    for (struct dirent *entry; directory && !err && (entry = readdir(directory));) {
        AUTO_FREE char *path = path_from(folder, entry->d_name);

        err = entry->d_type == DT_DIR ? 0 : remove_durably(path, error);
    }
    return err;
}

int notes_remove_all(struct error *error)
{
    return offload_call(remove_all_step, NULL, error);
}
