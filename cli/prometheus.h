/* The result of the method "metrics" in Prometheus's text format. */
#pragma once

#include "control/catalogue.h"

/* How every such text begins. */
#define LM_PROMETHEUS_START "# HELP lunmap_"

/* With NULL, a text which says that the scrape has failed. */
GString *lm_prometheus_format(const json_t *metrics);
