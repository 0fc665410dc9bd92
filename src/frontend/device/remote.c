/*
 * remote.c: a device attached to a URI. The helper in helpers/attach does the work, with libnbd,
 * and is started again whenever it or the daemon has died.
 */
#include "base/fs.h"
#include "base/text.h"
#include "frontend/device/helper.h"
#include "frontend/device/internal.h"

#define FIRST_REPORT_TIMEOUT (60 * VIOLA_SECOND)

static int start_helper(struct device *device, struct error *error)
{
    char *arguments[] = {program_resource(HELPER_NAME), device_record_path(device),
                         device_backend(device), NULL};
    int err = child_start(&device->helper, arguments, NULL, 0, error);

    for (char **argument = arguments; *argument; argument++)
        free(*argument);
    return err;
}

static bool reports_success(struct device *device, const struct error *line)
{
    const char *index = text_after(line->text, HELPER_CONNECTED);

    if (index)
        device->index = (int)strtol(index, NULL, 10);
    return index;
}

int remote_attach(struct device *device, struct error *error)
{
    int err = device_save(device, error);

    if (!err)
        err = start_helper(device, error);
    if (err)
        return err;
    if (child_read_line(&device->helper, error, viola_now() + FIRST_REPORT_TIMEOUT) < 0)
        error_format(error, HELPER_NAME " gave no answer");
    else if (reports_success(device, error))
        return 0;
    child_end(&device->helper, 0);
    return -EIO;
}

static void follow_helper(struct device *device)
{
    struct error line;

    while (!device->is_ending && child_read_line(&device->helper, &line, FOREVER) == 0)
        device_set_problem(device, reports_success(device, &line) ? NULL : line.text);
}

static void supervise(void *argument)
{
    struct device *device = argument;
    struct error error;

    while (!device->is_ending) {
        if (!device->helper.pid && start_helper(device, &error) < 0)
            device_set_problem(device, error.text);
        if (device->helper.pid) {
            follow_helper(device);
            device->is_detached =
                child_end(&device->helper, device->is_ending ? 0 : VIOLA_SECOND) == HELPER_DETACHED;
        }
        if (device->is_detached)
            break;
        for (uint64_t deadline = viola_now() + VIOLA_SECOND;
             !device->is_ending && wait_until(&devices.changed, deadline);)
            continue;
    }
    if (device->helper.pid)
        child_end(&device->helper, 0);
    device->supervisor = NULL;
    devices_retry();
    wake_all(&devices.changed);
}

void remote_supervise(struct device *device)
{
    device->is_ending = false;
    device->supervisor = fiber_start(supervise, device);
}

void remote_end_helper(struct device *device)
{
    device->is_ending = true;
    child_kill(&device->helper);
    wake_all(&devices.changed);
    while (device->supervisor)
        wait_on(&devices.changed);
}
