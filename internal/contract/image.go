package contract

// ImageStartVar holds the entrypoint and command of the agent's base image, as
// {"entrypoint":[...],"cmd":[...]}. `prepare-image` reads it when it is given no
// argument: a RUN step in exec form, which needs no shell, cannot expand one.
const ImageStartVar = "POSTERN_IMAGE_START"

// ImageStepsVar holds the steps that `prepare-image` runs first, as a JSON list of
// Step. As data, no step can add a line to the Dockerfile.
const ImageStepsVar = "POSTERN_IMAGE_STEPS"
