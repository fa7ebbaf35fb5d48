name: deepcam_jax
display_name: DeepCAM
contributions:
  commands:
    - id: deepcam_jax.widget
      python_name: deepcam_jax.viewer:Widget
      title: Restore or deconvolve
  widgets:
    - command: deepcam_jax.widget
      display_name: Restore or deconvolve
