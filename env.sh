# Source this in bash or zsh after `make setup`. It puts castnet, rclpy and the messages within reach.
_castnet=$(cd "$(dirname "${BASH_SOURCE[0]:-$0}")" && pwd)
if [ -f "$_castnet/.ros/done" ]; then
  . "$_castnet/.venv/bin/activate"
  _prefix=$_castnet/.ros/install
  [ -d "$_castnet/.venv/share/rclpy" ] && AMENT_PREFIX_PATH=$_castnet/.venv${AMENT_PREFIX_PATH:+:$AMENT_PREFIX_PATH}
  _modules=$(find "$_prefix" -maxdepth 4 -type d -name '*-packages' | paste -sd:)
  export AMENT_PREFIX_PATH=$_prefix${AMENT_PREFIX_PATH:+:$AMENT_PREFIX_PATH}
  export LD_LIBRARY_PATH=$_prefix/lib${LD_LIBRARY_PATH:+:$LD_LIBRARY_PATH}
  export PYTHONPATH=$_castnet:$_modules${PYTHONPATH:+:$PYTHONPATH} # the checkout first, so that edits count at once
  export PATH=$_prefix/bin:$PATH
  unset _castnet _prefix _modules
else
  echo "Run \`make setup\` in $_castnet first." >&2
  unset _castnet
  false
fi
