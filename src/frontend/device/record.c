/* record.c: one device's record in `run-dir`, and the blocking calls, which run on a thread. */
#include <dirent.h>
#include <inttypes.h>
#include <stdlib.h>
#include <unistd.h>

#include "base/fs.h"
#include "frontend/device/internal.h"

struct task {
    const struct device *device;
    enum {
        LOCATE,
        CHECK_UNUSED,
        DISCONNECT,
        FORCE_DISCONNECT
    } action;
    struct error *error;
    int result;
};

struct device *device_create(const char *name)
{
    struct device *device = must_calloc(1, sizeof(*device));

    device->name = name;
    device->index = -1;
    list_append(&devices.all, &device->link);
    return device;
}

void device_destroy(struct device *device)
{
    list_remove(&devices.all, &device->link);
    json_decref(device->record);
    free(device);
}

char *device_backend(const struct device *device)
{
    return must_format("%s%016" PRIx64 "%s%s", devices.backend_prefix, device->token,
                       device->name ? " " : "", device->name ? device->name : "");
}

char *device_record_path(const struct device *device)
{
    return must_format("%s/%016" PRIx64 ".json", devices.folder, device->token);
}

void device_set_problem(struct device *device, const char *problem)
{
    const char *name = device->name ? device->name : json_member_text(device->record, "uri");

    if (problem && strcmp(problem, device->problem.text) != 0) {
        log_error("the device of %s: %s", name, problem);
        graph_event(devices.server->graph, "failure", name, "failed", "its device: %s", problem);
    } else if (!problem && *device->problem.text) {
        graph_event(devices.server->graph, "recovery", name, "ok", "its device serves");
    }
    error_format(&device->problem, "%s", problem ? problem : "");
}

static void save(void *context)
{
    struct task *task = context;
    char *path = device_record_path(task->device);

    task->result = make_directories(devices.folder, 0700, task->error);
    if (!task->result)
        task->result = json_save(task->device->record, path, false, task->error);
    free(path);
}

static void remove_files(void *context)
{
    const struct device *device = context;
    char *path = device_record_path(device), target[32] = "";
    char *link = must_format("/dev/viola/%s", device->name ? device->name : "");
    char *own_target = must_format("../nbd%d", device->index);

    unlink(path);
    if (readlink(link, target, sizeof(target) - 1) > 0 && strcmp(target, own_target) == 0)
        unlink(link);
    free(own_target);
    free(link);
    free(path);
}

void device_forget(struct device *device)
{
    viola_offload(remove_files, device);
    device->token = 0;
    device->index = -1;
}

/* A device that the kernel no longer has counts as unused and disconnected. */
static void ask_kernel(void *context)
{
    struct task *task = context;
    char *backend = device_backend(task->device);
    int index = kernel_find(backend, 0);

    free(backend);
    if (task->action == LOCATE)
        task->result = index;
    else if (index >= 0 && task->action == CHECK_UNUSED)
        task->result = kernel_check_unused(index, task->error);
    else if (index >= 0)
        task->result = kernel_disconnect(index, task->action == FORCE_DISCONNECT, task->error);
}

static int run(void (*work)(void *context), struct task task)
{
    viola_offload(work, &task);
    return task.result;
}

int device_save(const struct device *device, struct error *error)
{
    return run(save, (struct task){device, .error = error});
}

int device_locate(const struct device *device)
{
    return run(ask_kernel, (struct task){device, LOCATE});
}

int device_check_unused(const struct device *device, struct error *error)
{
    return device->token ? run(ask_kernel, (struct task){device, CHECK_UNUSED, error}) : 0;
}

int device_disconnect(struct device *device, bool is_forced, struct error *error)
{
    if (!device->token)
        return 0;
    device->is_disconnecting = true;
    int err =
        run(ask_kernel, (struct task){device, is_forced ? FORCE_DISCONNECT : DISCONNECT, error});
    device->is_disconnecting = false;
    if (!err) {
        log_info("detached /dev/nbd%d", device->index);
        device_forget(device);
    }
    return err;
}

static void load_record(struct list *found, const char *file)
{
    char *end;
    struct device device = {.token = strtoull(file, &end, 16)};

    if (strcmp(end, ".json") != 0)
        return;

    char *path = device_record_path(&device);
    device.record = json_load_file(path, 0, NULL);
    device.name = json_member_interned(json_object_get(device.record, "export"), "name");

    struct task task = {&device, LOCATE, .result = -1};
    if (device.record)
        ask_kernel(&task);
    device.index = task.result;
    if (device.index >= 0) {
        struct device *copy = memcpy(must_calloc(1, sizeof(device)), &device, sizeof(device));

        list_append(found, &copy->link);
    } else {
        json_decref(device.record);
        unlink(path);
    }
    free(path);
}

static void load_all(void *context)
{
    struct list *found = context;
    DIR *directory = opendir(devices.folder);
    struct error error;

    for (struct dirent *entry; directory && (entry = readdir(directory));)
        load_record(found, entry->d_name);
    if (directory)
        closedir(directory);

    for (int index = -1; (index = kernel_find(devices.backend_prefix, index + 1)) >= 0;) {
        bool is_known = false;

        list_for_each (struct device, device, found)
            is_known |= device->index == index;
        if (is_known)
            continue;
        log_error("/dev/nbd%d has no record in run-dir, so writes to it may have been lost; it "
                  "now fails, and can be attached again once nothing uses it",
                  index);
        if (kernel_disconnect(index, true, &error) < 0)
            log_error("/dev/nbd%d: %s", index, error.text);
    }
}

void devices_load(void)
{
    struct list found = {0};

    viola_offload(load_all, &found);
    devices.all = found;
}
