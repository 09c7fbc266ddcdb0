/* What libFuzzer calls. */
#pragma once

#include "io/base.h"

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size);
