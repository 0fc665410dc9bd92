/* record.c: one device's record in `run-dir`, and the blocking calls, which run on a thread. */
#include <inttypes.h>

#include "base/fs.h"
#include "frontend/device/internal.h"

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
    return must_format("%s%016" PRIx64 "%s%s", own_backend_prefix, device->token,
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

static int save(void *context, struct error *error)
{
    const struct device *device = context;
    AUTO_FREE char *path = device_record_path(device);
    int err = make_directories(devices.folder, 0700, error);

    return err ? err : json_save(device->record, path, false, error);
}

int device_save(struct device *device, struct error *error)
{
    return offload_call(save, device, error);
}

static void remove_files(void *context)
{
    const struct device *device = context;
    AUTO_FREE char *path = device_record_path(device);
    char target[32] = "";
    AUTO_FREE char *link = must_format("/dev/viola/%s", device->name ? device->name : "");
    AUTO_FREE char *own_target = must_format("../nbd%d", device->index);

    unlink(path);
    if (readlink(link, target, sizeof(target) - 1) > 0 && strcmp(target, own_target) == 0)
        unlink(link);
}

void device_forget(struct device *device)
{
    viola_offload(remove_files, device);
    device->token = 0;
    device->index = -1;
}

static int locate(void *device, struct error *unused)
{
    AUTO_FREE char *backend = device_backend(device);

    return kernel_find(backend, 0);
}

int device_locate(struct device *device)
{
    return offload_call(locate, device, NULL);
}

/* A device that the kernel no longer has counts as unused and disconnected. */
static int check_unused(void *device, struct error *error)
{
    int index = locate(device, NULL);

    return index < 0 ? 0 : kernel_check_unused(index, error);
}

int device_check_unused(struct device *device, struct error *error)
{
    return device->token ? offload_call(check_unused, device, error) : 0;
}

struct disconnection {
    struct device *device;
    bool is_forced;
};

static int disconnect(void *context, struct error *error)
{
    const struct disconnection *call = context;
    int index = locate(call->device, NULL);

    return index < 0 ? 0 : kernel_disconnect(index, call->is_forced, error);
}

int device_disconnect(struct device *device, bool is_forced, struct error *error)
{
    if (!device->token)
        return 0;
    device->is_disconnecting = true;
    int err = offload_call(disconnect, &(struct disconnection){device, is_forced}, error);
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

    AUTO_FREE char *path = device_record_path(&device);
    device.record = json_load_file(path, 0, NULL);
    device.name = json_member_interned(json_object_get(device.record, "export"), "name");
    device.index = device.record ? locate(&device, NULL) : -1;
    if (device.index >= 0) {
        struct device *copy = memcpy(must_calloc(1, sizeof(device)), &device, sizeof(device));

        list_append(found, &copy->link);
    } else {
        json_decref(device.record);
        unlink(path);
    }
}

static void load_all(void *context)
{
    struct list *found = context;
    AUTO_CLOSEDIR DIR *directory = opendir(devices.folder);
    struct error error;

    for (struct dirent *entry; directory && (entry = readdir(directory));)
        load_record(found, entry->d_name);

    for (int index = -1; (index = kernel_find(own_backend_prefix, index + 1)) >= 0;) {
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
